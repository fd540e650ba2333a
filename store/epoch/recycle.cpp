#include "store/epoch/recycle.h"

namespace varve {
namespace {

/// Only versions that died after `dropped`, and by the next snapshot, can have lost their last pin.
void add_sweep(Catalog& catalog, Volume& volume, Epoch dropped, Epoch following) {
  const Epoch first = next(dropped);
  if (!volume.sweeps.empty() && volume.sweeps.back().next_death < first &&
      volume.sweeps.back().last_death >= dropped) {
    volume.sweeps.back().last_death = std::max(volume.sweeps.back().last_death, following);
  } else {
    volume.sweeps.push_back({.next_death = first, .last_death = following});
  }
  catalog.busy.insert(volume.id);
}

bool recycle_snapshots(Catalog& catalog, Shard& shard) {
  std::set<Epoch> needed = clone_origins(catalog, shard);
  if (shard.group.round) needed.insert(shard.group.round->epoch);
  for (const Volume* volume : shard.volumes) {
    for (const std::shared_ptr<Step>& step : volume->steps) {
      if (step->kind != Step::Kind::write) needed.insert(step->target);
    }
  }
  const std::size_t before = shard.snapshots.size();
  for (const Epoch epoch : std::exchange(shard.released, {})) {
    auto it = shard.snapshots.find(epoch);
    if (it == shard.snapshots.end() || it->second.state != Snapshot::State::released) continue;
    if (it->second.readers > 0 || needed.contains(epoch)) {
      shard.released.insert(epoch);
      continue;
    }
    it = shard.snapshots.erase(it);
    const Epoch following = it == shard.snapshots.end() ? shard.staging : it->first;
    for (Volume* volume : shard.volumes) {
      if (volume->exists_at(epoch)) add_sweep(catalog, *volume, epoch, following);
    }
  }
  return shard.snapshots.size() != before;
}

bool recycle_volumes(Catalog& catalog, Shard& shard) {
  const std::vector<Volume*> volumes = shard.volumes;
  for (Volume* volume : volumes) {
    if (volume->is_live() || volume->is_pinned(volume->created, volume->removed)) continue;
    const VolumeId id = volume->id;
    catalog.drop_steps(*volume, Epoch{});
    catalog.garbage.push_back({owner_of(id), id});
    catalog.recyclable.insert(shard.id);
    if (volume->origin) catalog.recyclable.insert(catalog.find(volume->origin->volume)->shard->id);
    std::erase(shard.volumes, volume);
    catalog.busy.erase(id);
    catalog.volumes.erase(id);
  }
  return shard.volumes.size() != volumes.size();
}

}  // namespace

std::set<Epoch> clone_origins(const Catalog& catalog, const Shard& shard) {
  std::set<Epoch> origins;
  for (const auto& [id, volume] : catalog.volumes) {
    if (volume.origin && catalog.find(volume.origin->volume)->shard == &shard) {
      origins.insert(volume.origin->epoch);
    }
  }
  return origins;
}

bool recycle(Catalog& catalog) {
  bool changed = false;
  while (!catalog.recyclable.empty()) {
    Shard* shard = catalog.find(catalog.recyclable.extract(catalog.recyclable.begin()).value());
    if (shard == nullptr) continue;
    if (shard->released.empty() && std::ranges::all_of(shard->volumes, &Volume::is_live)) continue;
    changed |= recycle_snapshots(catalog, *shard);
    changed |= recycle_volumes(catalog, *shard);
    if (shard->volumes.empty() && shard->snapshots.empty()) {
      catalog.shards.erase(ShardId(shard->id));
    }
  }
  return changed;
}

}  // namespace varve
