#include "store/epoch/timeline.h"

#include "iouring/result.h"

namespace varve {

void release_snapshot(Catalog& catalog, Shard& shard, Epoch epoch) {
  Snapshot& snapshot = shard.snapshots.at(epoch);
  if (snapshot.state == Snapshot::State::kept) {
    VARVE_ASSERT(catalog.kept_snapshots > 0);
    --catalog.kept_snapshots;
  }
  shard.labels.erase(std::exchange(snapshot.label, {}));
  snapshot.state = Snapshot::State::released;
  shard.released.insert(epoch);
  catalog.recyclable.insert(shard.id);
}

void close_through(Catalog& catalog, Shard& shard, Epoch epoch) {
  VARVE_ASSERT(epoch >= shard.staging);
  if (shard.has_batch_up_to(next(epoch))) discard_round(catalog, shard);
  if (!shard.snapshots.empty() && shard.snapshots.rbegin()->first > shard.hce) {
    release_snapshot(catalog, shard, shard.snapshots.rbegin()->first);
  }
  shard.snapshots[epoch].state = Snapshot::State::closed;
  for (const Epoch log : shard.intent_logs()) {
    if (log <= next(epoch)) shard.last_change = log;
  }
  shard.staging = next(epoch);
  for (Volume* volume : shard.volumes) ++volume->revision;
}

void discard_round(Catalog& catalog, Shard& shard) {
  const std::optional<Round> round = std::exchange(shard.group.round, {});
  catalog.recyclable.insert(shard.id);
  if (!round || !round->is_batch()) return;
  for (Volume* volume : shard.volumes) catalog.drop_steps(*volume, round->epoch, round->epoch);
}

}  // namespace varve
