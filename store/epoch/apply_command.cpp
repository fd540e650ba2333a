#include "store/api/limits.h"
#include "store/epoch/journal.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/rewind.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"
#include "store/epoch/volume_rules.h"

namespace varve {
namespace {

constexpr Range kWholeVolume{0, kMaxVolumeBytes};

void zero_in_staging(Catalog& catalog, Volume& volume, Range range) {
  catalog.record_write(volume, {.range = range, .birth = volume.shard->staging});
}

void add_step(Catalog& catalog, Volume& volume, Step::Kind kind, Epoch target) {
  VARVE_ASSERT(target < volume.shard->staging);
  VARVE_ASSERT(volume.steps.empty() || volume.steps.back()->epoch <= volume.shard->staging);
  volume.steps.push_back(std::make_shared<Step>(Step{
      .kind = kind, .epoch = volume.shard->staging, .target = target, .next_death = next(target)}));
  catalog.busy.insert(volume.id);
}

void mark_staging(const Catalog& catalog, Volume& volume, bool is_incomplete) {
  const Epoch staging = volume.shard->staging;
  volume.import_marks.erase(staging);
  if (catalog.is_incomplete_at(volume, staging) == is_incomplete) return;
  volume.import_marks[staging] = is_incomplete;
}

void apply_settings(const Catalog& catalog, Shard& shard, const Command& command) {
  shard.settings.update(command.shard_settings);
  const bool is_incomplete = command.import_mark == Command::ImportMark::incomplete;
  for (Volume* volume : shard.volumes) {
    if (command.volume != VolumeId{} && command.volume != volume->id) continue;
    volume->settings.update(command.volume_settings);
    if (command.import_mark == Command::ImportMark::unchanged || command.lease != LeaseId{})
      continue;
    mark_staging(catalog, *volume, is_incomplete);
    // A client that comes back must not go on with what it has cached.
    if (is_incomplete) ++volume->resets;
  }
}

void resize_volume(Catalog& catalog, Volume& volume, std::uint64_t size) {
  const std::uint64_t old_size = volume.size();
  if (size == old_size) return;
  if (size < old_size) ++volume.resets;
  // What lies past the end must read as zeroes if the volume grows again. A clone's origin can
  // show through there after an abort.
  if (size < old_size || volume.origin || volume.has_base) {
    zero_in_staging(catalog, volume, between(std::min(size, old_size), std::max(size, old_size)));
  }
  volume.sizes[volume.shard->staging] = size;
  volume.shard->last_change = volume.shard->staging;
}

/// Does what the holder has left for its commit.
void fulfil_lease(Catalog& catalog, Shard& shard) {
  const EpochLease lease = std::exchange(shard.lease, {}).value();
  for (Volume* volume : shard.live_volumes()) {
    if (lease.leaving.contains(volume->id)) remove_volume(catalog, *volume);
  }
}

/// Takes the label from whichever snapshot has it. An empty one leaves the snapshot with none.
void give_label(Shard& shard, Epoch epoch, const std::string& label) {
  if (const auto holder = shard.labels.extract(label)) {
    shard.snapshots.at(holder.mapped()).label.clear();
  }
  shard.labels.erase(std::exchange(shard.snapshots.at(epoch).label, label));
  if (!label.empty()) shard.labels[label] = epoch;
}

/// An abort can no longer return the volumes that were made after `old_hce` to their start.
void follow_first_commits(Catalog& catalog, Shard& shard, Epoch old_hce) {
  for (Volume* volume : shard.volumes) {
    if (volume->created <= old_hce || volume->created > shard.hce) continue;
    catalog.recycle_origin_of(*volume);
    if (volume->has_base) catalog.add_sweep(*volume, volume->created, shard.staging);
  }
}

void commit_epoch(Catalog& catalog, Shard& shard, const Command& command) {
  if (command.lease != LeaseId{}) fulfil_lease(catalog, shard);
  if (command.epoch >= shard.staging) close_through(catalog, shard, command.epoch);
  if (command.epoch > shard.hce) {
    // A snapshot's nonce never changes, and this one may yet become a group's.
    const std::uint64_t nonce = shard.has_round_to_snapshot(command.epoch)
                                    ? raw(shard.group.round.value().id)
                                    : command.nonce;
    shard.snapshots[command.epoch] = {.time = command.time, .nonce = nonce};
    shard.hce = command.epoch;
    ++catalog.kept_snapshots;
  }
  if (!command.name.empty()) give_label(shard, command.epoch, command.name);
}

/// Forgets the changes to a volume since the HCE, but not that it was made or removed.
void undo_volume(Catalog& catalog, Volume& volume) {
  Shard& shard = *volume.shard;
  if (volume.removed <= shard.hce) return;
  catalog.drop_steps(volume, shard.staging);
  add_step(catalog, volume, Step::Kind::undo, shard.hce);
  volume.import_marks.erase(volume.import_marks.upper_bound(shard.hce), volume.import_marks.end());
  if (volume.created > shard.hce) {
    volume.created = shard.staging;
    volume.sizes = {{shard.staging, volume.size()}};
    shard.last_change = shard.staging;
  } else {
    volume.sizes.erase(volume.sizes.upper_bound(shard.hce), volume.sizes.end());
  }
  if (volume.is_live()) return;
  volume.removed = shard.staging;
  zero_in_staging(catalog, volume, kWholeVolume);
}

void roll_back(Catalog& catalog, Shard& shard, Epoch target) {
  abort_from(catalog, shard, shard.staging);
  if (target == shard.hce) return;
  shard.last_change = shard.staging;
  for (Volume* volume : shard.live_volumes()) {
    mark_staging(catalog, *volume,
                 volume->created <= target && catalog.is_incomplete_at(*volume, target));
    if (volume->created > target) {
      zero_in_staging(catalog, *volume, kWholeVolume);
    } else {
      add_step(catalog, *volume, Step::Kind::revert, target);
      volume->sizes[shard.staging] = volume->size_at(target);
    }
  }
}

void apply_to_shard(Catalog& catalog, Shard& shard, const Command& command) {
  switch (command.kind) {
    case Command::Kind::create:
    case Command::Kind::set:
      apply_settings(catalog, shard, command);
      break;
    case Command::Kind::remove:
      if (shard.lease) {
        shard.lease->leaving.insert(command.volume);
      } else {
        remove_volume(catalog, catalog.volumes.at(command.volume));
      }
      break;
    case Command::Kind::resize:
      resize_volume(catalog, catalog.volumes.at(command.volume), command.size_bytes);
      break;
    case Command::Kind::commit:
      commit_epoch(catalog, shard, command);
      break;
    case Command::Kind::close:
      if (command.epoch >= shard.staging) close_through(catalog, shard, command.epoch);
      break;
    case Command::Kind::abort:
      abort_from(catalog, shard, command.epoch);
      break;
    case Command::Kind::rollback:
      roll_back(catalog, shard, command.epoch);
      break;
    case Command::Kind::slip:
    case Command::Kind::drop:
      for (const Epoch epoch : snapshots_covered_by(shard, command)) {
        if (!shard.snapshots.at(epoch).is_protected) release_snapshot(catalog, shard, epoch);
      }
      break;
    case Command::Kind::label:
      give_label(shard, command.epoch, command.name);
      break;
    case Command::Kind::protect:
      shard.snapshots.at(command.epoch).is_protected = command.flag;
      break;
    case Command::Kind::rename:
    case Command::Kind::reset:
    case Command::Kind::split:
    case Command::Kind::unlink:
    case Command::Kind::evict:
      apply_volume_command(catalog, catalog.volumes.at(command.volume), command);
      break;
    case Command::Kind::rewind:
      rewind_shard(catalog, shard, command.epoch);
      break;
    case Command::Kind::lease:
      apply_lease(shard, command);
      break;
    case Command::Kind::note:
      shard.notes[command.name] = {command.epoch, command.text};
      break;
    case Command::Kind::round:
    case Command::Kind::decide:
    case Command::Kind::cancel:
    case Command::Kind::settle:
      apply_round_command(catalog, shard, command);
      break;
    case Command::Kind::configure:
    case Command::Kind::remark:
    case Command::Kind::unsupported:
      VARVE_ASSERT(false);
  }
}

}  // namespace

Volume& create_volume(Catalog& catalog, const Command& command) {
  VARVE_ASSERT(!catalog.volumes.contains(command.volume));
  Shard& shard = catalog.shards[command.shard];
  shard.id = command.shard;
  shard.name = command.shard_name;
  shard.last_change = shard.staging;
  Volume& volume = catalog.volumes[command.volume];
  volume = {.id = command.volume,
            .shard = &shard,
            .name = command.name,
            .created = shard.staging,
            .sizes = {{shard.staging, command.size_bytes}},
            .lineage = command.lineage};
  if (volume.lineage.id == 0) volume.lineage.id = lineage_of_name(volume.name);
  if (command.origin != VolumeId{}) {
    catalog.set_origin(volume, Origin{command.origin, command.epoch});
    // A copy of a clone may be larger than its origin from the start.
    const Range tail =
        between(catalog.origin_of(volume)->size_at(command.epoch), command.size_bytes);
    if (tail.length > 0) zero_in_staging(catalog, volume, tail);
  }
  shard.volumes.push_back(&volume);
  catalog.live_shards[shard.name] = &shard;
  catalog.live_volumes[volume.name] = &volume;
  ++catalog.next_id;
  if (command.lease != LeaseId{} && !shard.lease) apply_lease(shard, command);
  return volume;
}

void remove_volume(Catalog& catalog, Volume& volume) {
  VARVE_ASSERT(volume.is_live());
  Shard& shard = *volume.shard;
  catalog.drop_steps(volume, next(shard.staging));
  zero_in_staging(catalog, volume, kWholeVolume);
  volume.removed = shard.staging;
  volume.split.reset();
  catalog.live_volumes.erase(volume.name);
  catalog.recyclable.insert(shard.id);
  if (std::ranges::any_of(shard.volumes, &Volume::is_live)) return;
  catalog.live_shards.erase(shard.name);
  shard.group = {};
  for (const auto& [epoch, snapshot] : shard.snapshots) release_snapshot(catalog, shard, epoch);
}

void abort_from(Catalog& catalog, Shard& shard, Epoch epoch) {
  VARVE_ASSERT(epoch > shard.hce);
  if (abort_takes_round(shard, epoch)) discard_round(catalog, shard);
  for (Volume* volume : shard.volumes) ++volume->resets;
  if (epoch > shard.staging) {
    for (Volume* volume : shard.volumes) catalog.drop_steps(*volume, epoch);
    return;
  }
  shard.snapshots.erase(shard.snapshots.upper_bound(shard.hce), shard.snapshots.end());
  catalog.recyclable.insert(shard.id);
  shard.staging = next(shard.hce);
  shard.last_change = shard.hce;
  for (Volume* volume : shard.volumes) undo_volume(catalog, *volume);
  if (!std::exchange(shard.lease, {})) return;
  for (Volume* volume : shard.live_volumes()) {
    if (volume->created > shard.hce) remove_volume(catalog, *volume);
  }
  shard.last_change = shard.hce;
}

std::vector<Epoch> snapshots_covered_by(const Shard& shard, const Command& command) {
  const bool is_slip = command.kind == Command::Kind::slip;
  const Epoch end =
      is_slip ? std::min(command.epoch, shard.hce) : next(std::max(command.epoch, command.through));
  std::vector<Epoch> covered;
  for (auto it = shard.snapshots.lower_bound(is_slip ? Epoch{} : command.epoch);
       it != shard.snapshots.end() && it->first < end; ++it) {
    if (it->second.state == Snapshot::State::kept) covered.push_back(it->first);
  }
  return covered;
}

void release_snapshot(Catalog& catalog, Shard& shard, Epoch epoch) {
  Snapshot& snapshot = shard.snapshots.at(epoch);
  VARVE_ASSERT(!snapshot.is_protected);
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

void apply_command(Catalog& catalog, const Command& command) {
  add_to_journal(catalog, command);
  if (command.kind == Command::Kind::configure) catalog.settings.update(command.shard_settings);
  if (catalog.settings.get(kScrubEvery) == Duration{}) catalog.scrub.reset();
  if (command.is_for_store()) return;
  if (command.kind == Command::Kind::create) create_volume(catalog, command);
  Shard& shard = catalog.shards.at(command.shard);
  const Epoch old_hce = shard.hce;
  const std::optional<Command> effect =
      command.kind == Command::Kind::decide ? effect_of(catalog, command) : std::nullopt;
  apply_to_shard(catalog, shard, command);
  if (effect) apply_to_shard(catalog, shard, *effect);
  if (shard.hce > old_hce) follow_first_commits(catalog, shard, old_hce);
  VARVE_ASSERT(shard.hce < shard.staging);
  VARVE_ASSERT(shard.snapshots.empty() || shard.snapshots.rbegin()->first < shard.staging);
  VARVE_ASSERT(!shard.lease || (shard.staging == next(shard.hce) && !shard.group.round));
  std::erase_if(shard.notes,
                [&](const auto& entry) { return shard.kept(entry.second.snapshot) == nullptr; });
}

}  // namespace varve
