#include "store/engine/splitter.h"

#include "store/api/names.h"
#include "store/epoch/inheritance.h"
#include "store/epoch/merge.h"
#include "store/epoch/recycle.h"
#include "store/index/overlay.h"

namespace varve {
namespace {

/// With one more chunk and the records around them, this fits into the headroom of a write.
constexpr std::uint64_t kSplitBatchBytes = kMaxWriteSliceBytes / 2;

VolumeId floor_of(const std::optional<Origin>& floor) { return floor.value_or(Origin{}).volume; }

}  // namespace

std::string Splitter::obstacle_of(const Volume& volume) const {
  const Split& split = volume.split.value();
  if (!split.failure.empty() || split.next_window == kEndWindow) return split.failure;
  const std::uint64_t quota = volume.is_live() ? volume.settings.get(kQuota) : 0;
  if (quota > 0 && parts_.accounts.held_bytes(volume).value_or(0) >= quota) {
    return "it has reached its quota; it goes on when there is space";
  }
  const SpaceBudget budget = parts_.budget();
  const bool has_space =
      budget.is_within_limit() &&
      (budget.set_aside_bytes() == 0 || budget.unreserved_bytes(false) > 0) &&
      (budget.host_allows_cleaning() || budget.allows(Tier::write, kWriteHeadroomBytes));
  return has_space ? "" : "the store is full; it goes on when there is space";
}

bool Splitter::is_due(VolumeId id) const {
  const Volume* volume = parts_.catalog.find(id);
  if (volume == nullptr || !volume->split) return false;
  const SpaceBudget budget = parts_.budget();
  if (volume->split->next_window == kEndWindow) return budget.allows(Tier::background);
  return obstacle_of(*volume).empty() && !volume->has_step_back() &&
         budget.allows(Tier::write, kWriteHeadroomBytes);
}

bool Splitter::has_work() const {
  return std::ranges::any_of(parts_.catalog.splitting, [this](VolumeId id) { return is_due(id); });
}

bool Splitter::is_shortening() const {
  return std::ranges::any_of(parts_.catalog.splitting, [this](VolumeId id) {
    return is_due(id) && !parts_.catalog.volumes.at(id).is_live();
  });
}

Volume* Splitter::next_due() {
  std::set<VolumeId>& splitting = parts_.catalog.splitting;
  std::erase_if(splitting, [this](VolumeId id) {
    const Volume* volume = parts_.catalog.find(id);
    return volume == nullptr || !volume->split;
  });
  const auto may_go_on = [this](VolumeId id) { return is_due(id); };
  auto due = std::find_if(splitting.upper_bound(last_served_), splitting.end(), may_go_on);
  if (due == splitting.end()) due = std::ranges::find_if(splitting, may_go_on);
  if (due == splitting.end()) return nullptr;
  last_served_ = *due;
  return parts_.catalog.find(*due);
}

Splitter::Batch Splitter::find_inherited(Transaction& transaction, const Volume& volume,
                                         VolumeId floor, WindowId from,
                                         std::uint64_t max_bytes) const {
  Resolver resolver(transaction, parts_.catalog);
  const View origin = resolver.origin_of(volume);
  Batch batch{.next_window = from};
  std::set<DeviceOffset> chunks;
  std::uint64_t bytes = 0;
  for (std::size_t i = 0; i < kWindowsPerTransaction; ++i) {
    batch.next_window = resolver.next_mapped(origin, {batch.next_window, kEndWindow});
    if (batch.next_window == kEndWindow) break;
    Window window(transaction, owner_of(volume.id), batch.next_window);
    const Extents shown = resolver.resolve_above(origin, batch.next_window, floor);
    for (const Extent& extent : masked(shown, inherited_ranges(window, volume), true)) {
      // Without a floor, a gap will read as zeroes anyway.
      if (!extent.is_data() && floor == VolumeId{}) continue;
      if (extent.is_data() && chunks.insert(extent.chunk.address).second) {
        if (bytes >= max_bytes) return batch;
        bytes += extent.chunk.stored_bytes + (2 * kChunkOverheadBytes);
      }
      batch.extents.push_back(extent);
    }
    batch.next_window = next(batch.next_window);
  }
  return batch;
}

// Whole chunks are copied as they are stored. The cleaner later drops the parts that nobody uses.
Task<Result<std::uint64_t>> Splitter::copy_chunks(VolumeId id, Extents& extents) {
  std::map<DeviceOffset, DeviceOffset> copies;
  Extents wholes;
  Extents fetches;
  std::uint64_t bytes = 0;
  for (const Extent& extent : extents) {
    if (!extent.is_data() || !copies.try_emplace(extent.chunk.address).second) continue;
    wholes.push_back({.range = {extent.range.offset - extent.skip, extent.chunk.logical_bytes},
                      .kind = Extent::Kind::data,
                      .chunk = extent.chunk});
    fetches.push_back(ChunkReader::as_stored(extent.chunk, bytes));
    bytes += extent.chunk.stored_bytes;
  }
  if (wholes.empty()) co_return 0;
  const Buffer stored(bytes);
  VARVE_CO_TRY(co_await parts_.reader.read(fetches, 0, stored.bytes(), ChunkReader::Caching::off));
  VARVE_CO_TRY(co_await parts_.output.wait_for_room());
  // Writers may have used the headroom meanwhile.
  if (!parts_.budget().allows(Tier::freeing, bytes)) co_return fail(Errc::busy, "no space");
  for (std::size_t i = 0; i < wholes.size(); ++i) {
    const Range place = fetches[i].range;
    copies[wholes[i].chunk.address] = parts_.output.append(
        Write{id, wholes[i]}, stored.bytes().subspan(place.offset, place.length));
  }
  for (Extent& extent : extents) {
    if (extent.is_data()) extent.chunk.address = copies.at(extent.chunk.address);
  }
  co_return bytes;
}

// Commands may come at each wait, but no row changes. So a batch stays right unless the split has
// ended, or an abort has come.
Task<Result<std::uint64_t>> Splitter::copy_batch(VolumeId id) {
  Volume& volume = parts_.catalog.volumes.at(id);
  const WindowId from = volume.split.value().next_window;
  const VolumeId floor = floor_of(volume.split.value().floor);
  const auto still_holds = [&] {
    return volume.split && volume.split->next_window == from && !volume.has_step_back();
  };
  Batch batch;
  const auto look = [&](Transaction& transaction) {
    if (still_holds()) batch = find_inherited(transaction, volume, floor, from, kSplitBatchBytes);
  };
  VARVE_CO_TRY(co_await parts_.index.run(look));
  if (!still_holds()) co_return 0;
  const Result<std::uint64_t> bytes = co_await copy_chunks(id, batch.extents);
  if (!bytes) co_return bytes.error().code == Errc::busy ? 0 : bytes;

  const auto take = [&](Transaction& transaction) {
    if (!still_holds()) return;
    for (auto first = batch.extents.begin(); first != batch.extents.end();) {
      Window window(transaction, owner_of(id), window_at(first->range.offset));
      const auto end = std::find_if(first, batch.extents.end(), [&](const Extent& extent) {
        return window_at(extent.range.offset) != window.id();
      });
      take_copies(window, volume, Extents(std::exchange(first, end), end));
      prune_and_save(transaction, parts_.catalog, volume, window);
    }
  };
  VARVE_CO_TRY(co_await parts_.index.run(take));
  if (still_holds()) volume.split.value().next_window = batch.next_window;
  co_return bytes;
}

Task<Result<std::uint64_t>> Splitter::advance(VolumeId id) {
  Result<std::uint64_t> bytes = co_await copy_batch(id);
  Volume& volume = parts_.catalog.volumes.at(id);
  if (bytes || (bytes.error().code != Errc::corrupt && bytes.error().code != Errc::io))
    co_return bytes;
  if (volume.split) volume.split->failure = bytes.error().message;
  parts_.report(Severity::error, fmt::format("{} cannot be split from its origin: {}",
                                             quote(volume.name), bytes.error().message));
  co_return 0;
}

Task<Result<Splitter::Needs>> Splitter::needs_of(VolumeId id) {
  const auto charges_of = [](const Batch& batch) {
    std::uint64_t bytes = 0;
    for (const Extent& extent : batch.extents) bytes += extent.charge();
    return bytes;
  };
  Needs needs;
  for (WindowId from{}; from < kEndWindow;) {
    Batch all;
    std::uint64_t returned = 0;
    const auto look = [&](Transaction& transaction) {
      const Volume* volume = parts_.catalog.find(id);
      all = {.next_window = kEndWindow};
      returned = 0;
      if (volume == nullptr || !volume->origin) return;
      all = find_inherited(transaction, *volume, VolumeId{}, from, UINT64_MAX);
      // Origins that exist only for this clone give up each window as it is copied.
      const std::vector<const Volume*> own = private_origins(parts_.catalog, *volume);
      if (own.empty()) return;
      returned = charges_of(
          find_inherited(transaction, *volume, floor_of(own.back()->origin), from, UINT64_MAX));
    };
    VARVE_CO_TRY(co_await parts_.index.run(look));
    needs.volume_bytes += charges_of(all);
    needs.store_bytes += charges_of(all) - std::min(returned, charges_of(all));
    from = all.next_window;
    co_await parts_.executor.yield();
  }
  co_return needs;
}

}  // namespace varve
