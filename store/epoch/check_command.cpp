#include "store/api/limits.h"
#include "store/api/names.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

Failure senseless_command() {
  return fail(Errc::corrupt, "a command does not match the volumes of the store");
}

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

Result<> check_origin(const Catalog& catalog, const Command& command) {
  const Volume* origin = catalog.find(command.origin);
  if (origin == nullptr || !origin->exists_at(command.epoch)) return senseless_command();
  if (origin->shard->kept(command.epoch) == nullptr) {
    return no_such_snapshot(*origin->shard, command.epoch);
  }
  std::size_t depth = 1;
  for (; origin->origin; ++depth) origin = catalog.find(origin->origin->volume);
  if (depth <= kMaxCloneDepth) return {};
  return fail(Errc::invalid, "a chain of clones may be at most {} deep; copy the data instead",
              kMaxCloneDepth);
}

Result<> check_create(const Catalog& catalog, const Command& command) {
  VARVE_TRY(check_name(command.name));
  VARVE_TRY(check_name(command.shard_name));
  VARVE_TRY(check_size(command.size_bytes));
  if (catalog.live_volumes.contains(command.name)) {
    return fail(Errc::exists, "the volume {} exists already; choose another name",
                quote(command.name));
  }
  // A name stands for a volume or a shard, so the two may share one only if they belong together.
  if (command.name != command.shard_name && catalog.live_shards.contains(command.name)) {
    return fail(Errc::exists, "{} is the name of another shard; choose another name",
                quote(command.name));
  }
  const auto shard = catalog.live_shards.find(command.shard_name);
  const bool is_new_shard = shard == catalog.live_shards.end();
  if (const auto namesake = catalog.live_volumes.find(command.shard_name);
      is_new_shard && namesake != catalog.live_volumes.end()) {
    return fail(Errc::exists, "{} is a volume of the shard {}; give that shard, or a new name",
                quote(command.shard_name), quote(namesake->second->shard->name));
  }
  if (catalog.live_volumes.size() >= kMaxVolumes) {
    return fail(Errc::invalid, "a store holds at most {} volumes; make this one in another store",
                kMaxVolumes);
  }
  const ShardId expected = is_new_shard ? ShardId{catalog.next_id} : shard->second->id;
  if (command.volume != VolumeId{catalog.next_id} || command.shard != expected) {
    return senseless_command();
  }
  if (!is_new_shard) VARVE_TRY(check_against_lease(*shard->second, command));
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
  VARVE_TRY(command.lease == LeaseId{} ? check_label_is_free(shard, command.name, command.epoch)
                                       : check_label(command.name));
  if (command.epoch > shard.hce) return {};
  const Snapshot* snapshot = shard.kept(command.epoch);
  if (snapshot == nullptr) return no_such_snapshot(shard, command.epoch);
  if (snapshot->label.empty() || snapshot->label == command.name) return {};
  return fail(Errc::exists, "snapshot {} has the label {} already, and keeps it",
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
  VARVE_TRY(check_spares_batch(shard, command.epoch));
  return check_has_room_for_snapshot(catalog);
}

Result<> check_shard_command(const Catalog& catalog, const Shard& shard, const Command& command) {
  const Epoch epoch = command.epoch;
  switch (command.kind) {
    case Command::Kind::commit:
      return check_commit(catalog, shard, command);
    case Command::Kind::close:
      VARVE_TRY(check_spares_batch(shard, epoch));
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
      if (epoch > shard.hce || epoch == Epoch{}) return no_such_snapshot(shard, epoch);
      if (epoch < shard.hce) return {};
      return fail(Errc::not_permitted,
                  "snapshot {} is the HCE of {}, which always stays; commit first, then drop it",
                  raw(epoch), quote(shard.name));
    case Command::Kind::note:
      return check_note(shard, command);
    case Command::Kind::round:
      VARVE_TRY(check_has_room_for_snapshot(catalog));
      [[fallthrough]];
    default:
      return command.is_group_command() ? check_round_command(shard, command) : Result<>();
  }
}

}  // namespace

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
  return fail(Errc::exists, "the label {} is in use by snapshot {}; choose another", quote(label),
              raw(user->second));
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
  if (command.kind == Command::Kind::create) return check_create(catalog, command);
  const Shard* shard = catalog.find(command.shard);
  const Volume* volume = catalog.find(command.volume);
  const bool needs_volume = command.kind == Command::Kind::remove ||
                            command.kind == Command::Kind::resize || command.volume != VolumeId{};
  if (shard == nullptr || std::ranges::none_of(shard->volumes, &Volume::is_live) ||
      (needs_volume && (volume == nullptr || !volume->is_live() || volume->shard != shard))) {
    return senseless_command();
  }
  VARVE_TRY(check_against_lease(*shard, command));
  if (command.kind == Command::Kind::resize) return check_resize(*volume, command.size_bytes);
  return check_shard_command(catalog, *shard, command);
}

}  // namespace varve
