// The calls of a Store that read the ledger or the journal.

#include "store/engine/engine.h"
#include "store/engine/lookup.h"
#include "store/epoch/journal.h"
#include "store/epoch/usage.h"
#include "store/store.h"

namespace varve {

Task<Result<UsageReport>> Store::usage(std::string name) {
  const Result<Shard*> shard = find_shard(engine_->catalog, name);
  if (!shard) co_return failure_of(shard);
  std::vector<const Volume*> volumes((*shard)->volumes.begin(), (*shard)->volumes.end());
  if (const Result<Volume*> one = find_volume(engine_->catalog, name)) volumes.assign(1, *one);
  co_return co_await measure_usage(engine_->index, **shard, std::move(volumes));
}

Task<> Store::measure(std::span<VolumeInfo> volumes) {
  for (VolumeInfo& volume : volumes) {
    std::ignore = co_await engine_->accounts.load(volume.id);
    const Volume* found = engine_->catalog.find(volume.id);
    // The account will do unless some of it is pinned, or waits to be freed.
    if (found != nullptr && found->is_live() && found->shard->released.empty() &&
        found->sweeps.empty()) {
      const std::optional<std::uint64_t> held = engine_->accounts.held_bytes(*found);
      if (held) volume.used_bytes = *held + unindexed_bytes_of(*found);
      continue;
    }
    const Result<VolumeSpace> space =
        co_await measure_space(engine_->catalog, engine_->index, volume.id);
    if (space) volume.used_bytes = space->used_bytes;
  }
}

Task<std::vector<PinnedSpace>> Store::pinned_space() {
  std::vector<std::pair<VolumeId, PinnedSpace>> holders;
  for (const auto& [id, volume] : engine_->catalog.volumes) {
    if (volume.is_live() && volume.shard->released.empty()) continue;
    std::vector<const Volume*> clones;
    for (const Volume* clone : volume.clones) {
      const bool is_kept = volume.shard->kept(clone->origin.value().epoch) != nullptr;
      if (!volume.is_live() || !is_kept) clones.push_back(clone);
    }
    holders.push_back({id, {volume.name, !volume.is_live(), 0, live_heirs(clones)}});
  }
  std::vector<PinnedSpace> pinned;
  for (auto& [id, holder] : holders) {
    const Result<VolumeSpace> space = co_await measure_space(engine_->catalog, engine_->index, id);
    holder.bytes = space.value_or(VolumeSpace{}).pinned_bytes;
    if (holder.bytes > 0) pinned.push_back(std::move(holder));
  }
  co_return pinned;
}

Task<Result<std::vector<JournalEntry>>> Store::journal(std::string name, std::uint64_t from,
                                                       std::size_t most) {
  const Result<Shard*> shard = find_shard(engine_->catalog, name);
  const Result<Volume*> volume = find_volume(engine_->catalog, name);
  const std::optional<ShardId> shard_id = shard ? std::optional((*shard)->id) : std::nullopt;
  const VolumeId volume_id = volume && (*volume)->shard->name != name ? (*volume)->id : VolumeId{};
  const std::function wanted = [&](const JournalEntry& entry) {
    const bool is_of_sibling =
        volume_id != VolumeId{} && entry.volume != VolumeId{} && entry.volume != volume_id;
    return name.empty() || std::ranges::count(entry.names, name) > 0 ||
           (entry.shard == shard_id && !is_of_sibling);
  };
  Result<std::vector<JournalEntry>> entries =
      co_await read_journal(engine_->catalog, engine_->index, from, most, wanted);
  if (entries && entries->empty() && from == 0 && !name.empty() && !shard)
    co_return failure_of(shard);
  co_return entries;
}

}  // namespace varve
