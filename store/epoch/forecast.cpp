#include "store/epoch/forecast.h"

#include "store/epoch/merge.h"
#include "store/epoch/recycle.h"
#include "store/epoch/usage.h"
#include "store/index/window.h"

namespace varve {
namespace {

/// The versions of a volume that lose their last snapshot, between two snapshots that stay. It
/// holds no pointer, because the catalog may change while the ledger is read.
struct Loss {
  VolumeId volume{};
  /// Born in this epoch or later, and dead by `last_death`.
  Epoch first_birth{};
  Epoch last_death{};
  /// The epochs that go, ascending. A version that none of them shows is garbage already.
  std::vector<Epoch> epochs;

  [[nodiscard]] bool takes(Epoch birth, Epoch death) const {
    const auto first = std::ranges::lower_bound(epochs, birth);
    return birth >= first_birth && death <= last_death && first != epochs.end() && *first < death;
  }
};

/// Follows what recycle() would do.
class Cascade {
 public:
  Cascade(const Catalog& catalog, const Shard& shard, std::span<const Epoch> dropped,
          const Volume* removed)
      : catalog_(catalog), shard_(shard), dropped_(dropped), removed_(removed) {
    for (std::vector rest{&shard}; !rest.empty();) {
      const Shard& next = *rest.back();
      rest.pop_back();
      erase_snapshots(next);
      for (const Volume* volume : next.volumes) {
        if (!goes(*volume) || !gone_.insert(volume->id).second) continue;
        rest.push_back(&next);
        if (const Volume* origin = catalog.origin_of(*volume)) rest.push_back(origin->shard);
      }
    }
  }

  [[nodiscard]] const std::set<VolumeId>& gone_volumes() const { return gone_; }

  [[nodiscard]] std::vector<Loss> losses() const {
    std::vector<Loss> losses;
    for (const auto& [id, erased] : erased_) {
      for (const Volume* volume : catalog_.shards.at(id).volumes) {
        if (!gone_.contains(volume->id)) add_losses(*volume, erased, losses);
      }
    }
    return losses;
  }

  /// Says who keeps the dropped snapshots, or the removed volume.
  void add_holders(Forecast& forecast) const {
    std::vector<const Volume*> holders;
    for (const auto& [epoch, clones] : clones_by_origin(shard_)) {
      if (!std::ranges::binary_search(dropped_, epoch)) continue;
      holders.insert(holders.end(), clones.begin(), clones.end());
    }
    if (removed_ != nullptr) holders.assign(removed_->clones.begin(), removed_->clones.end());
    forecast.clones = live_heirs(holders);
    for (const Epoch epoch : dropped_) forecast.readers += readers_of(shard_, epoch);
  }

 private:
  /// A removal disconnects them.
  [[nodiscard]] std::size_t readers_of(const Shard& shard, Epoch epoch) const {
    return removed_ != nullptr && &shard == &shard_ ? 0 : shard.snapshots.at(epoch).readers;
  }

  void erase_snapshots(const Shard& shard) {
    std::set<Epoch> candidates = shard.released;
    if (&shard == &shard_) candidates.insert(dropped_.begin(), dropped_.end());
    const auto clones = clones_by_origin(shard);
    const auto stays = [&](const Volume* clone) { return !gone_.contains(clone->id); };
    std::set<Epoch>& erased = erased_[shard.id];
    for (const Epoch epoch : candidates) {
      const bool is_dropped = &shard == &shard_ && std::ranges::binary_search(dropped_, epoch);
      const auto snapshot = shard.snapshots.find(epoch);
      if (snapshot == shard.snapshots.end() || readers_of(shard, epoch) > 0 ||
          (!is_dropped && snapshot->second.state != Snapshot::State::released) ||
          (clones.contains(epoch) && std::ranges::any_of(clones.at(epoch), stays))) {
        continue;
      }
      erased.insert(epoch);
    }
  }

  [[nodiscard]] bool goes(const Volume& volume) const {
    if (volume.is_live() && &volume != removed_) return false;
    const Shard& shard = *volume.shard;
    const std::set<Epoch>& erased = erased_.at(shard.id);
    for (auto it = shard.snapshots.lower_bound(volume.created);
         it != shard.snapshots.end() && it->first < volume.removed; ++it) {
      if (!erased.contains(it->first)) return false;
    }
    return true;
  }

  void add_losses(const Volume& volume, std::set<Epoch> erased, std::vector<Loss>& losses) const {
    const auto& snapshots = volume.shard->snapshots;
    if (&volume == removed_) erased.insert(volume.shard->staging);
    const std::size_t earlier = losses.size();
    for (const Epoch epoch : erased) {
      if (!volume.exists_at(epoch)) continue;
      const auto self = snapshots.lower_bound(epoch);
      const Epoch before = self == snapshots.begin() ? Epoch{} : std::prev(self)->first;
      if (losses.size() == earlier || losses.back().epochs.back() != before) {
        losses.push_back({volume.id, before < volume.created ? Epoch{} : next(before)});
      }
      const auto after = snapshots.upper_bound(epoch);
      const bool is_last = after == snapshots.end() || after->first >= volume.removed;
      const bool has_staging = volume.is_live() && &volume != removed_;
      losses.back().last_death = !is_last ? after->first : has_staging ? kMaxEpoch : kForever;
      losses.back().epochs.push_back(epoch);
    }
  }

  const Catalog& catalog_;
  const Shard& shard_;
  std::span<const Epoch> dropped_;
  const Volume* removed_;
  std::map<ShardId, std::set<Epoch>> erased_;
  std::set<VolumeId> gone_;
};

/// The shared bytes of a window that only lost versions hold. Nothing unless `death` is the first
/// of those, so that each window counts once.
std::uint64_t shared_bytes_lost(Window& window, std::span<const Loss> losses, Epoch death) {
  std::ignore = window.head();
  window.open_history_after(Epoch{});
  std::optional<Epoch> first_lost;
  std::vector<Extent> staying;
  for (const auto& [row_death, versions] : window.rows()) {
    for (const Extent& version : versions.stored) {
      if (!version.shared) continue;
      const auto takes = [&, end = row_death](const Loss& loss) {
        return loss.takes(version.birth, end);
      };
      if (std::ranges::none_of(losses, takes)) {
        staying.push_back(version);
      } else if (!first_lost) {
        first_lost = row_death;
      }
    }
  }
  if (first_lost != death) return 0;
  std::uint64_t bytes = 0;
  for (const Extent& part : window.shared_charges()) bytes += part.charge();
  for (const Extent& part : union_by_chunk(std::move(staying))) bytes -= part.charge();
  return bytes;
}

/// For the losses of one volume. Only bytes that versions share need a look at their windows.
Task<Result<std::uint64_t>> bytes_lost(Index& index, std::span<const Loss> losses) {
  const OwnerId owner = owner_of(losses.front().volume);
  std::uint64_t bytes = 0;
  std::set<Epoch> shared_deaths;
  for (const Loss& loss : losses) {
    const LedgerVisitor add = [&](Epoch birth, Epoch death, const Tally& tally) {
      if (!loss.takes(birth, death)) return;
      bytes += tally.stored_bytes - tally.shared_bytes;
      if (tally.shared_bytes > 0 && death != kForever) shared_deaths.insert(death);
    };
    VARVE_CO_TRY(
        co_await visit_ledger(index, owner, next(loss.epochs.front()), loss.last_death, add));
  }
  for (const Epoch death : shared_deaths) {
    std::vector<Key> marks;
    std::uint64_t more = 0;
    KeyRange rest = rows_of(IndexTable::dead, owner, raw(death), raw(death));
    const auto look = [&](Transaction& transaction) {
      more = 0;
      marks = transaction.keys(rest, kWindowsPerTransaction);
      for (const Key& mark : marks) {
        Window window(transaction, owner, WindowId{mark.minor});
        more += shared_bytes_lost(window, losses, death);
      }
    };
    do {
      VARVE_CO_TRY(co_await index.run(look));
      bytes += more;
      if (!marks.empty()) rest.first = after(marks.back());
    } while (!marks.empty());
  }
  co_return bytes;
}

}  // namespace

Task<Forecast> forecast_deletion(const Catalog& catalog, Index& index, const Shard& shard,
                                 std::vector<Epoch> snapshots, const Volume* removed) {
  Forecast forecast{.dropped = snapshots};
  const Cascade cascade(catalog, shard, snapshots, removed);
  cascade.add_holders(forecast);
  const std::vector<Loss> losses = cascade.losses();
  for (const VolumeId id : cascade.gone_volumes()) {
    const Result<VolumeSpace> space = co_await measure_space(catalog, index, id);
    if (space) forecast.freed_bytes += space->used_bytes + space->pinned_bytes;
  }
  for (std::span<const Loss> rest = losses; !rest.empty();) {
    const auto is_other = [&](const Loss& loss) { return loss.volume != rest.front().volume; };
    const auto count =
        static_cast<std::size_t>(std::ranges::find_if(rest, is_other) - rest.begin());
    const Result<std::uint64_t> bytes = co_await bytes_lost(index, rest.first(count));
    forecast.freed_bytes += bytes.value_or(0);
    rest = rest.subspan(count);
  }
  co_return forecast;
}

}  // namespace varve
