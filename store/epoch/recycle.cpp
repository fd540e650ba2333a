#include "store/epoch/recycle.h"

namespace varve {
namespace {

/// Shortening a chain copies its data, so it waits until reads have this many origins to skip.
constexpr std::size_t kMaxPrivateOrigins = 16;

bool exists_for_one_clone(const Volume& volume) {
  return !volume.is_live() && volume.clones.size() == 1 && !volume.is_in_snapshot();
}

/// Only versions that died after `epoch`, and by `following`, can have lost their last reader.
void sweep_after(Catalog& catalog, const Shard& shard, Epoch epoch, Epoch following) {
  for (Volume* volume : shard.volumes) {
    if (volume->exists_at(epoch)) catalog.add_sweep(*volume, next(epoch), following);
  }
}

/// Has a released snapshot pruned if its clones, or which of them are committed, have changed.
bool sweep_for_clones(Catalog& catalog, Shard& shard, Epoch epoch,
                      std::span<const Volume* const> clones) {
  std::uint64_t stamp = 0;
  for (const Volume* clone : clones) {
    stamp += (2 * raw(clone->id)) + (clone->may_return_to_start() ? 0 : 1);
  }
  const auto snapshot = shard.snapshots.find(epoch);
  if (std::exchange(snapshot->second.swept_for, stamp) == stamp) return false;
  const auto unreleased = std::find_if(snapshot, shard.snapshots.end(), [](const auto& entry) {
    return entry.second.state != Snapshot::State::released;
  });
  sweep_after(catalog, shard, epoch,
              unreleased == shard.snapshots.end() ? shard.staging : unreleased->first);
  return true;
}

bool recycle_snapshots(Catalog& catalog, Shard& shard) {
  const auto clones = clones_by_origin(shard);
  bool changed = false;
  for (const Epoch epoch : std::exchange(shard.released, {})) {
    auto it = shard.snapshots.find(epoch);
    if (it == shard.snapshots.end() || it->second.state != Snapshot::State::released) continue;
    if (!shard.is_only_for_clones(epoch)) {
      shard.released.insert(epoch);
    } else if (clones.contains(epoch)) {
      shard.released.insert(epoch);
      changed |= sweep_for_clones(catalog, shard, epoch, clones.at(epoch));
    } else {
      it = shard.snapshots.erase(it);
      sweep_after(catalog, shard, epoch, it == shard.snapshots.end() ? shard.staging : it->first);
      changed = true;
    }
  }
  return changed;
}

/// Only the last removed volume of a chain splits, and only while none of the others does. Each
/// would otherwise let the origin prune what the other is about to inherit from it.
bool shorten_chain(Catalog& catalog, Volume& volume) {
  if (volume.split || volume.is_in_snapshot() ||
      (exists_for_one_clone(volume) && !volume.clones.front()->is_live() &&
       !volume.clones.front()->is_in_snapshot())) {
    return false;
  }
  const std::vector<const Volume*> origins = private_origins(catalog, volume);
  const auto is_splitting = [](const Volume* origin) { return origin->split.has_value(); };
  if (origins.size() < kMaxPrivateOrigins || std::ranges::any_of(origins, is_splitting))
    return false;
  volume.split = Split{.floor = origins.back()->origin};
  catalog.splitting.insert(volume.id);
  return true;
}

bool recycle_volumes(Catalog& catalog, Shard& shard) {
  bool changed = false;
  for (Volume* volume : std::vector(shard.volumes)) {
    if (volume->is_live()) continue;
    if (volume->is_pinned(volume->created, volume->removed)) {
      changed |= !volume->clones.empty() && shorten_chain(catalog, *volume);
      continue;
    }
    VARVE_ASSERT(volume->clones.empty());
    const VolumeId id = volume->id;
    catalog.drop_steps(*volume, Epoch{});
    catalog.garbage.push_back({owner_of(id), id});
    catalog.recyclable.insert(shard.id);
    catalog.set_origin(*volume, std::nullopt);
    std::erase(shard.volumes, volume);
    catalog.busy.erase(id);
    catalog.volumes.erase(id);
    changed = true;
  }
  return changed;
}

}  // namespace

std::map<Epoch, std::vector<const Volume*>> clones_by_origin(const Shard& shard) {
  std::map<Epoch, std::vector<const Volume*>> clones;
  for (const Volume* volume : shard.volumes) {
    for (const Volume* clone : volume->clones) clones[clone->origin.value().epoch].push_back(clone);
  }
  return clones;
}

std::vector<const Volume*> private_origins(const Catalog& catalog, const Volume& volume) {
  std::vector<const Volume*> origins;
  for (const Volume* origin = catalog.origin_of(volume);
       origin != nullptr && exists_for_one_clone(*origin); origin = catalog.origin_of(*origin)) {
    origins.push_back(origin);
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
