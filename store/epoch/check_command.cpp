#include "store/api/limits.h"
#include "store/api/names.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/rewind.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"
#include "store/epoch/volume_rules.h"

namespace varve {
namespace {

Result<> check_not_too_far(const Shard& shard, Epoch epoch) {
  if (epoch < kMaxEpoch && raw(epoch) <= raw(shard.staging) + kMaxEpochsAhead) return {};
  return fail(Errc::invalid,
              "epoch {} is too far ahead: {} is staging epoch {}, and {} more may be open",
              raw(epoch), quote(shard.name), raw(shard.staging), kMaxEpochsAhead);
}

Result<> check_size(std::uint64_t size_bytes) {
  if (size_bytes > 0 && size_bytes <= kMaxVolumeBytes) return {};
  return fail(Errc::invalid, "a volume's size must lie between 1 byte and 4 EiB");
}

Result<> check_create(const Catalog& catalog, const Command& command) {
  VARVE_TRY(check_names_are_free(catalog, command, nullptr));
  VARVE_TRY(check_size(command.size_bytes));
  const auto shard = catalog.live_shards.find(command.shard_name);
  const bool is_new_shard = shard == catalog.live_shards.end();
  if (catalog.live_volumes.size() >= kMaxVolumes) {
    return fail(Errc::invalid, "a store holds at most {} volumes; make this one in another store",
                kMaxVolumes);
  }
  const ShardId expected = is_new_shard ? ShardId{catalog.next_id} : shard->second->id;
  if (command.volume != VolumeId{catalog.next_id} || command.shard != expected) {
    return senseless_command();
  }
  if (!is_new_shard) {
    VARVE_TRY(check_against_lease(*shard->second, command));
    VARVE_TRY(check_spares_round(*shard->second, command));
  }
  return command.origin == VolumeId{} ? Result<>() : check_origin(catalog, command);
}

Result<> check_resize(const Volume& volume, std::uint64_t size_bytes) {
  VARVE_TRY(check_size(size_bytes));
  if (size_bytes >= volume.size() || volume.steps.empty() ||
      volume.steps.back()->epoch <= volume.shard->staging) {
    return {};
  }
  return fail(Errc::busy, "{} cannot shrink while it has intent logs; commit or abort them first",
              quote(volume.name));
}

Result<> check_label_of(const Shard& shard, const Command& command) {
  // A copy takes its label from a snapshot that has it.
  const bool takes_it = command.flag || command.lease != LeaseId{};
  VARVE_TRY(takes_it ? check_label(command.name)
                     : check_label_is_free(shard, command.name, command.epoch));
  if (command.epoch > shard.hce) return {};
  const Snapshot* snapshot = shard.kept(command.epoch);
  if (snapshot == nullptr) return no_such_snapshot(shard, command.epoch);
  if (snapshot->label.empty() || snapshot->label == command.name) return {};
  return fail(Errc::exists, "snapshot {} has the label {} already; `varve label` changes it",
              raw(command.epoch), quote(snapshot->label));
}

Result<> check_has_room_for_snapshot(const Catalog& catalog) {
  if (catalog.kept_snapshots < kMaxSnapshots) return {};
  return fail(Errc::invalid,
              "a store keeps at most {} snapshots; `varve send` copies them to another store "
              "before you drop some",
              kMaxSnapshots);
}

Result<> check_commit(const Catalog& catalog, const Shard& shard, const Command& command) {
  // A copy takes the number of its original, however far that is.
  if (command.lease == LeaseId{} || command.epoch >= kMaxEpoch) {
    VARVE_TRY(check_not_too_far(shard, command.epoch));
  }
  if (!command.name.empty()) VARVE_TRY(check_label_of(shard, command));
  if (command.epoch <= shard.hce) return {};
  if (next(command.epoch) < shard.staging) {
    return fail(Errc::not_permitted,
                "epoch {} was closed and merged into epoch {}; commit that one instead",
                raw(command.epoch), raw(shard.staging) - 1);
  }
  return check_has_room_for_snapshot(catalog);
}

Failure protected_snapshot(const Shard& shard, Epoch epoch) {
  return fail(Errc::not_permitted,
              "snapshot {} of {} is protected; `varve protect --off` lifts that", raw(epoch),
              quote(shard.name));
}

Result<> check_drop(const Shard& shard, const Command& command) {
  const Epoch last = std::max(command.epoch, command.through);
  if (command.epoch == Epoch{}) return no_such_snapshot(shard, command.epoch);
  if (last > shard.hce) return no_such_snapshot(shard, last);
  if (last == shard.hce) {
    return fail(Errc::not_permitted,
                "snapshot {} is the HCE of {}, which always stays; commit first, then drop it",
                raw(last), quote(shard.name));
  }
  const Snapshot* only = last == command.epoch ? shard.kept(last) : nullptr;
  if (only != nullptr && only->is_protected) return protected_snapshot(shard, last);
  return {};
}

Result<> check_shard_command(const Catalog& catalog, const Shard& shard, const Command& command) {
  const Epoch epoch = command.epoch;
  switch (command.kind) {
    case Command::Kind::commit:
      return check_commit(catalog, shard, command);
    case Command::Kind::close:
      return check_not_too_far(shard, epoch);
    case Command::Kind::abort:
      if (epoch > shard.hce) return check_not_too_far(shard, epoch);
      return fail(Errc::not_permitted,
                  "epoch {} is committed and cannot be aborted; use `varve rollback --to` instead",
                  raw(epoch));
    case Command::Kind::rollback:
      if (shard.kept(epoch) == nullptr) return no_such_snapshot(shard, epoch);
      return {};
    case Command::Kind::slip:
      return check_not_too_far(shard, epoch);
    case Command::Kind::drop:
      return check_drop(shard, command);
    case Command::Kind::label:
    case Command::Kind::protect:
      if (shard.kept(epoch) == nullptr) return no_such_snapshot(shard, epoch);
      if (command.name.empty()) return {};
      return command.flag ? check_label(command.name)
                          : check_label_is_free(shard, command.name, epoch);
    case Command::Kind::remove:
      return shard.live_volumes().size() > 1 ? Result<>() : check_unprotected_after(shard, Epoch{});
    case Command::Kind::rewind:
      return check_rewind(catalog, shard, epoch);
    case Command::Kind::note:
      return check_note(shard, command);
    case Command::Kind::round:
      if (command.round.makes_snapshot()) VARVE_TRY(check_has_room_for_snapshot(catalog));
      [[fallthrough]];
    default:
      return command.is_group_command() ? check_round_command(shard, command) : Result<>();
  }
}

}  // namespace

Failure senseless_command() {
  return fail(Errc::corrupt, "a command does not match the volumes of the store");
}

Result<> check_origin(const Catalog& catalog, const Command& command) {
  const Volume* origin = catalog.find(command.origin);
  if (origin == nullptr || !origin->exists_at(command.epoch)) return senseless_command();
  if (origin->shard->kept(command.epoch) != nullptr) return {};
  return no_such_snapshot(*origin->shard, command.epoch);
}

Result<> check_names_are_free(const Catalog& catalog, const Command& command, const Volume* self) {
  VARVE_TRY(check_name(command.name));
  VARVE_TRY(check_name(command.shard_name));
  const auto other_volume = [&](const std::string& name) -> const Volume* {
    const auto found = catalog.live_volumes.find(name);
    return found == catalog.live_volumes.end() || found->second == self ? nullptr : found->second;
  };
  if (other_volume(command.name) != nullptr) {
    return fail(Errc::exists, "the volume {} exists already; choose another name",
                quote(command.name));
  }
  // A name stands for a volume or a shard, so the two may share one only if they belong together.
  for (const std::string& name : {command.name, command.shard_name}) {
    const auto shard = catalog.live_shards.find(name);
    if (shard == catalog.live_shards.end()) continue;
    if (self != nullptr ? shard->second == self->shard : name == command.shard_name) continue;
    return fail(Errc::exists, "{} is the name of another shard; choose another name", quote(name));
  }
  const Volume* namesake = other_volume(command.shard_name);
  if (namesake == nullptr || catalog.live_shards.contains(command.shard_name) ||
      (self != nullptr && namesake->shard == self->shard)) {
    return {};
  }
  return fail(Errc::exists, "{} is a volume of the shard {}; give that shard, or a new name",
              quote(command.shard_name), quote(namesake->shard->name));
}

Result<> check_unprotected_after(const Shard& shard, Epoch epoch) {
  for (auto it = shard.snapshots.upper_bound(epoch); it != shard.snapshots.end(); ++it) {
    if (it->second.is_protected) return protected_snapshot(shard, it->first);
  }
  return {};
}

Failure no_such_snapshot(const Shard& shard, Epoch epoch) {
  if (shard.hce == Epoch{}) {
    return fail(Errc::not_found, "{} has no snapshot yet; `varve commit` makes one",
                quote(shard.name));
  }
  return fail(Errc::not_found,
              "{} has no snapshot {}; its newest is {}, and `varve stat` lists all",
              quote(shard.name), raw(epoch), raw(shard.hce));
}

Result<> check_label_is_free(const Shard& shard, const std::string& label, Epoch epoch) {
  VARVE_TRY(check_label(label));
  const auto user = shard.labels.find(label);
  if (user == shard.labels.end() || user->second == epoch) return {};
  return fail(Errc::exists,
              "the label {} is in use by snapshot {}; choose another, or take it with --move",
              quote(label), raw(user->second));
}

Result<> check_open(const Shard& shard, Epoch epoch) {
  if (epoch >= shard.staging) return check_not_too_far(shard, epoch);
  return fail(Errc::not_permitted, "epoch {} of {} is closed; the first open one is {}", raw(epoch),
              quote(shard.name), raw(shard.staging));
}

Result<> check_writable(const Volume& volume, Epoch epoch) {
  const Shard& shard = *volume.shard;
  if (epoch == shard.staging) return {};
  VARVE_TRY(check_open(shard, epoch));
  if (volume.write_step(epoch) != nullptr) return {};
  const std::set<Epoch> logs = shard.intent_logs();
  if (logs.size() < kMaxIntentLogs || logs.contains(epoch)) return {};
  return fail(Errc::invalid, "{} has {} intent logs, which is the limit; commit or abort some",
              quote(shard.name), kMaxIntentLogs);
}

Result<> check_command(const Catalog& catalog, const Command& command) {
  if (command.kind == Command::Kind::unsupported) {
    return fail(Errc::unsupported, "it has a command that this Varve lacks; upgrade Varve");
  }
  VARVE_TRY(command.volume_settings.check());
  VARVE_TRY(command.shard_settings.check());
  if (command.lineage.renamed_in > kMaxEpoch) return fail(Errc::invalid, "an epoch is too large");
  if (command.is_for_store()) return {};
  if (command.kind == Command::Kind::create) return check_create(catalog, command);
  const Shard* shard = catalog.find(command.shard);
  const Volume* volume = catalog.find(command.volume);
  const bool is_of_shard = volume != nullptr && volume->shard == shard;
  // Only this one is for removed volumes too.
  if (command.kind == Command::Kind::unlink && is_of_shard) {
    return check_volume_command(catalog, *volume, command);
  }
  const bool needs_volume = command.kind == Command::Kind::remove ||
                            command.kind == Command::Kind::resize ||
                            is_volume_command(command.kind) || command.volume != VolumeId{};
  if (shard == nullptr || std::ranges::none_of(shard->volumes, &Volume::is_live) ||
      (needs_volume && !(is_of_shard && volume->is_live()))) {
    return senseless_command();
  }
  VARVE_TRY(check_against_lease(*shard, command));
  VARVE_TRY(check_spares_round(*shard, command));
  if (command.kind == Command::Kind::round && !command.round.makes_snapshot()) {
    VARVE_TRY(check_shard_command(catalog, *shard, effect_of(*shard, command.round)));
  }
  if (command.kind == Command::Kind::resize) return check_resize(*volume, command.size_bytes);
  if (command.kind == Command::Kind::reset) VARVE_TRY(check_size(command.size_bytes));
  if (is_volume_command(command.kind)) return check_volume_command(catalog, *volume, command);
  return check_shard_command(catalog, *shard, command);
}

}  // namespace varve
