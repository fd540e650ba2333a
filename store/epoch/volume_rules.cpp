#include "store/epoch/volume_rules.h"

#include "store/api/names.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

std::optional<Origin> origin_in(const Command& command) {
  if (command.origin == VolumeId{}) return std::nullopt;
  return Origin{command.origin, command.epoch};
}

Result<> check_rename(const Catalog& catalog, const Volume& volume, const Command& command) {
  VARVE_TRY(check_names_are_free(catalog, command, &volume));
  for (const Volume* other : volume.shard->volumes) {
    if (other == &volume || other->name != command.name || !other->is_in_snapshot(volume.created)) {
      continue;
    }
    return fail(Errc::exists,
                "snapshots hold {} together with a removed volume called {}; choose another name, "
                "or drop those snapshots",
                quote(volume.name), quote(command.name));
  }
  return {};
}

/// The new origin must be one that the old ones lead to.
Result<> check_unlink(const Catalog& catalog, const Volume& volume, const Command& command) {
  if (command.origin == VolumeId{}) return {};
  for (const Volume* above = catalog.origin_of(volume); above != nullptr;
       above = catalog.origin_of(*above)) {
    if (above->origin == origin_in(command)) return {};
  }
  return senseless_command();
}

void rename_volume(Catalog& catalog, Volume& volume, const Command& command) {
  Shard& shard = *volume.shard;
  catalog.live_volumes.erase(std::exchange(volume.name, command.name));
  catalog.live_volumes[volume.name] = &volume;
  if (shard.member_name.empty() && !shard.group.groups.empty()) shard.member_name = shard.name;
  catalog.live_shards.erase(std::exchange(shard.name, command.shard_name));
  catalog.live_shards[shard.name] = &shard;
  if (command.lineage.id != volume.lineage.id) volume.lineage_since = shard.hce;
  volume.lineage = command.lineage;
}

void reset_volume(Catalog& catalog, Volume& old, const Command& command) {
  const Shard& shard = *old.shard;
  Command creation = command;
  creation.volume = VolumeId{catalog.next_id};
  if (shard.live_volumes().size() == 1) creation.shard = ShardId{catalog.next_id};
  creation.name = old.name;
  creation.shard_name = shard.name;
  remove_volume(catalog, old);
  old.was_reset = true;
  Volume& fresh = create_volume(catalog, creation);
  fresh.settings = old.settings;
  fresh.evicted = old.evicted;
  if (fresh.shard != &shard) fresh.shard->settings = shard.settings;
}

void unlink_volume(Catalog& catalog, Volume& volume, const Command& command) {
  const bool was_incomplete = catalog.is_incomplete_at(volume, Epoch{});
  catalog.set_origin(volume, origin_in(command));
  // Their chains may have grown long while this split kept them from being shortened.
  for (const Volume* clone = &volume; clone->clones.size() == 1;) {
    clone = clone->clones.front();
    catalog.recyclable.insert(clone->shard->id);
  }
  if (catalog.is_incomplete_at(volume, Epoch{}) != was_incomplete) {
    volume.import_marks[Epoch{}] = was_incomplete;
  }
}

void evict_writer(Volume& volume, const Command& command) {
  if (command.flag) return volume.evicted.clear();
  // No attached device may come back with what it has cached, whether or not it is known here.
  ++volume.resets;
  volume.last_writer.reset();
  if (command.text.empty()) return;
  if (volume.evicted.size() >= kMaxEvicted) volume.evicted.erase(volume.evicted.begin());
  volume.evicted.push_back(command.nonce);
}

}  // namespace

Result<> check_volume_command(const Catalog& catalog, const Volume& volume,
                              const Command& command) {
  const Shard& shard = *volume.shard;
  if (command.kind == Command::Kind::unlink) return check_unlink(catalog, volume, command);
  if (command.kind == Command::Kind::evict) return {};
  if (command.kind == Command::Kind::split) {
    if (volume.origin) return {};
    return fail(Errc::invalid, "{} is not a clone, so it has no origin to split from",
                quote(volume.name));
  }
  if (shard.group.round) return round_in_doubt(shard);
  if (command.kind == Command::Kind::rename) return check_rename(catalog, volume, command);
  VARVE_TRY(check_origin(catalog, command));
  return shard.live_volumes().size() > 1 ? Result<>() : check_unprotected_after(shard, Epoch{});
}

void apply_volume_command(Catalog& catalog, Volume& volume, const Command& command) {
  if (command.kind == Command::Kind::rename) rename_volume(catalog, volume, command);
  if (command.kind == Command::Kind::reset) reset_volume(catalog, volume, command);
  if (command.kind == Command::Kind::unlink) unlink_volume(catalog, volume, command);
  if (command.kind == Command::Kind::evict) {
    evict_writer(volume, command);
    // What the writer has sent of a batch must not land later.
    if (!command.flag && volume.shard->has_batch_up_to(kForever))
      discard_round(catalog, *volume.shard);
  }
  if (command.kind != Command::Kind::split) return;
  volume.split.emplace();
  volume.has_base = volume.has_base || volume.may_return_to_start();
  catalog.splitting.insert(volume.id);
}

}  // namespace varve
