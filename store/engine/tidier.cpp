#include "store/engine/tidier.h"

namespace varve {
namespace {

constexpr std::size_t kMaxStripes = 65'536;
constexpr std::uint64_t kAmpleHostBytes = 16 * kGiB;
constexpr std::size_t kMaxTidyingReads = 64;
/// A window of more chunks, or of more stored bytes, is left as it is. That bounds the memory.
constexpr std::size_t kMaxChunksOfWindow = 128;
constexpr std::uint64_t kMaxStoredBytesOfWindow = 4 * kWindowBytes;

/// True if the chunks lie in more than one place for every two windows of `length`.
bool is_scattered(std::vector<Chunk> chunks, std::uint64_t length) {
  std::ranges::sort(chunks, {}, &Chunk::address);
  std::uint64_t gaps = 0;
  for (std::size_t i = 1; i < chunks.size(); ++i) {
    const DeviceOffset end = chunks[i - 1].address + chunks[i - 1].stored_bytes;
    if (chunks[i].address > end + kWindowBytes) ++gaps;
  }
  return gaps > 1 + (length / (2 * kWindowBytes));
}

}  // namespace

void Tidier::notice(VolumeId volume, Range range, std::span<const Extent> extents) {
  std::vector<Chunk> chunks;
  for (const Extent& extent : extents) chunks.push_back(extent.chunk);
  if (stripes_.size() >= kMaxStripes || !is_scattered(std::move(chunks), range.length)) return;
  if (stripes_.empty()) parts_.segments.changed().notify_all();
  for (std::uint64_t at = range.offset / kStripeBytes; at * kStripeBytes < range.end(); ++at) {
    stripes_.emplace(volume, at);
  }
}

Instant Tidier::due() const {
  if (stripes_.empty()) return Instant::max();
  // A checkpoint must first put the latest writes into the index.
  const bool has_backlog = parts_.schedule.recent().entries > 0;
  return (has_backlog ? parts_.executor.now() : parts_.queue.idle_since()) + kIdleTime;
}

Task<std::vector<DataVersion>> Tidier::find_chunks(Stripe stripe) {
  constexpr std::uint64_t kWindows = kStripeBytes / kWindowBytes;
  const OwnerId owner = owner_of(stripe.first);
  const std::uint64_t first = stripe.second * kWindows;
  std::vector<DataVersion> versions;
  const auto look = [&](Transaction& transaction) {
    versions.clear();
    const KeyRange rows = rows_of(IndexTable::head, owner, first, first + kWindows - 1);
    for (const Row& row : transaction.rows(rows, kWindows)) {
      const std::size_t earlier = versions.size();
      std::set<DeviceOffset> seen;
      std::uint64_t stored_bytes = 0;
      for (const Extent& extent : transaction.extents_in(row.key, row.value)) {
        if (!extent.is_data() || !seen.insert(extent.chunk.address).second) continue;
        versions.push_back({owner, kForever, extent});
        stored_bytes += extent.chunk.stored_bytes;
      }
      if (seen.size() > kMaxChunksOfWindow || stored_bytes > kMaxStoredBytesOfWindow) {
        versions.resize(earlier);
      }
    }
  };
  const Result<> looked = co_await parts_.index.run(look);
  if (!looked) versions.clear();
  co_return versions;
}

Task<> Tidier::read_chunk(Chunk chunk, Blob* stored) {
  Result<Blob> read = co_await parts_.verifier.read(stored_at(chunk));
  if (read) *stored = std::move(*read);
}

// The old copies become garbage, which costs much to clean in a full store, and fills a host.
bool Tidier::has_space_to_spare() const {
  const SpaceBudget budget = parts_.budget();
  return budget.used_bytes() < budget.limit_bytes() / 4 * 3 && !parts_.provisioner.is_host_full() &&
         parts_.provisioner.host_free_bytes() > std::min(2 * budget.used_bytes(), kAmpleHostBytes);
}

Task<Result<bool>> Tidier::advance() {
  if (!has_space_to_spare()) {
    stripes_.clear();
    co_return false;
  }
  const Stripe stripe = *stripes_.begin();
  stripes_.erase(stripes_.begin());
  const std::vector<DataVersion> versions = co_await find_chunks(stripe);
  std::vector<Chunk> chunks;
  std::uint64_t bytes = 0;
  for (const DataVersion& version : versions) {
    bytes += chunks.emplace_back(version.extent.chunk).stored_bytes;
  }
  co_await parts_.provisioner.fill();
  if (!is_scattered(chunks, kStripeBytes) || !parts_.budget().allows(Tier::write, bytes)) {
    co_await parts_.executor.yield();
    co_return false;
  }

  std::map<DeviceOffset, Blob> stored;
  TaskGroup reads(parts_.executor);
  for (const Chunk& chunk : chunks) {
    co_await reads.wait_for_fewer_than(kMaxTidyingReads);
    reads.spawn(read_chunk(chunk, &stored[chunk.address]));
  }
  co_await reads.join();
  // A damaged chunk stays where it is, so its stripe might never come to be in order.
  const auto is_read = [&](const Chunk& chunk) {
    return stored[chunk.address].size() == chunk.stored_bytes;
  };
  if (!std::ranges::all_of(chunks, is_read)) co_return false;

  parts_.schedule.add_unlogged();
  const Cleaner::ChunkSource source = [&](const Chunk& c) { return Bytes(stored[c.address]); };
  const Result<bool> moved = co_await parts_.cleaner.move(source, versions);
  if (!moved && moved.error().code != Errc::corrupt) co_return moved;
  VARVE_CO_TRY(co_await parts_.cleaner.finish());
  // A checkpoint frees the old copies.
  constexpr std::uint64_t kStep = CheckpointSchedule::kLogBytes;
  if ((tidied_bytes_ % kStep) + bytes >= kStep) std::ignore = parts_.schedule.request();
  tidied_bytes_ += bytes;
  co_return true;
}

}  // namespace varve
