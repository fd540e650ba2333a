#include "store/epoch/rewind.h"

#include "store/api/names.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

bool comes_back(const Volume& volume, Epoch target) {
  return !volume.is_live() && volume.exists_at(target);
}

bool is_taken_elsewhere(const Catalog& catalog, const Volume& volume, Epoch target) {
  const auto namesake = catalog.live_volumes.find(volume.name);
  if (namesake != catalog.live_volumes.end()) {
    return namesake->second->shard != volume.shard || namesake->second->created <= target;
  }
  return volume.name != volume.shard->name && catalog.live_shards.contains(volume.name);
}

}  // namespace

bool rests_on_later_snapshot(const Catalog& catalog, const Volume& volume, const Shard& shard,
                             Epoch target) {
  for (const Volume* clone = &volume; clone->origin; clone = catalog.origin_of(*clone)) {
    if (catalog.origin_of(*clone)->shard == &shard && clone->origin->epoch > target) return true;
  }
  return false;
}

Result<> check_rewind(const Catalog& catalog, const Shard& shard, Epoch target) {
  if (shard.kept(target) == nullptr) return no_such_snapshot(shard, target);
  if (shard.group.round && shard.group.round->is_prepared) return round_in_doubt(shard);
  VARVE_TRY(check_unprotected_after(shard, target));
  for (const auto& [id, volume] : catalog.volumes) {
    if (volume.shard == &shard) {
      if (!comes_back(volume, target) || !is_taken_elsewhere(catalog, volume, target)) continue;
      return fail(Errc::exists,
                  "snapshot {} has a volume {}, and that name is taken now; rename what has it",
                  raw(target), quote(volume.name));
    }
    if ((volume.is_live() || volume.is_in_snapshot()) &&
        rests_on_later_snapshot(catalog, volume, shard, target)) {
      return fail(Errc::exists,
                  "the clone {} depends on a snapshot of {} after {}; split or remove it first",
                  quote(volume.name), quote(shard.name), raw(target));
    }
  }
  return {};
}

void rewind_shard(Catalog& catalog, Shard& shard, Epoch target) {
  for (auto it = shard.snapshots.upper_bound(target); it != shard.snapshots.end(); ++it) {
    VARVE_ASSERT(it->second.readers == 0);
    release_snapshot(catalog, shard, it->first);
  }
  for (Volume* volume : shard.volumes) {
    // Nobody can read these clones, but they may not have been recycled yet.
    for (Volume* clone : std::vector(volume->clones)) {
      if (clone->origin.value().epoch > target) catalog.set_origin(*clone, std::nullopt);
    }
    if (volume->lineage_since > target) volume->lineage = {lineage_of_name(volume->name)};
    if (!volume->is_live() || volume->created <= target) continue;
    volume->removed = shard.staging;
    volume->split.reset();
    catalog.live_volumes.erase(volume->name);
  }
  for (Volume* volume : shard.volumes) {
    if (!comes_back(*volume, target)) continue;
    volume->removed = kForever;
    volume->was_reset = false;
    catalog.live_volumes[volume->name] = volume;
  }
  discard_round(catalog, shard);
  std::erase_if(shard.group.groups, [target](const Group& group) { return group.epoch > target; });
  shard.hce = target;
  abort_from(catalog, shard, shard.staging);
  shard.last_change = target;
}

}  // namespace varve
