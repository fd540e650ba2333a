#include "store/epoch/lease_rules.h"

#include "store/api/limits.h"
#include "store/api/names.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

bool shapes_staging(const Shard& shard, const Command& command) {
  using Kind = Command::Kind;
  if (command.kind == Kind::commit || command.kind == Kind::close) return command.epoch > shard.hce;
  return command.kind == Kind::create || command.kind == Kind::remove ||
         command.kind == Kind::resize || command.kind == Kind::rename ||
         command.kind == Kind::reset || command.kind == Kind::split;
}

}  // namespace

Result<> check_is_holder(const Shard& shard, LeaseId lease) {
  if (lease == (shard.lease ? shard.lease->id : LeaseId{})) return {};
  if (lease != LeaseId{}) {
    return fail(Errc::busy, "the epoch that {} was receiving has been aborted or taken over",
                quote(shard.name));
  }
  return fail(Errc::not_permitted,
              "{} is receiving an epoch; let `varve send` finish, or discard it with `varve abort`",
              quote(shard.name));
}

Result<> check_against_lease(const Shard& shard, const Command& command) {
  if (command.kind == Command::Kind::lease) {
    if (shard.group.round) return round_in_doubt(shard);
    if (command.text.size() > kMaxNoteBytes) {
      return fail(Errc::invalid, "a resume token may have at most {} bytes", kMaxNoteBytes);
    }
    if (command.lease != LeaseId{} && shard.staging == next(shard.hce) &&
        shard.intent_logs().empty()) {
      return {};
    }
    return fail(Errc::invalid,
                "{} cannot receive an epoch while it has closed epochs or intent logs",
                quote(shard.name));
  }
  if (command.lease == LeaseId{} && !shapes_staging(shard, command)) return {};
  VARVE_TRY(check_is_holder(shard, command.lease));
  if (!shard.lease) return {};
  const auto stays = [&](const Volume* volume) {
    return volume->id != command.volume && !shard.lease->leaving.contains(volume->id);
  };
  const bool is_commit = command.kind == Command::Kind::commit;
  if (command.kind == Command::Kind::close || (is_commit && command.epoch <= shard.hce) ||
      (command.kind == Command::Kind::remove &&
       std::ranges::none_of(shard.live_volumes(), stays))) {
    return fail(Errc::invalid, "a lease on {} must end in a new snapshot with a volume in it",
                quote(shard.name));
  }
  return {};
}

Result<> check_note(const Shard& shard, const Command& command) {
  VARVE_TRY(check_name(command.name));
  if (shard.kept(command.epoch) == nullptr) return no_such_snapshot(shard, command.epoch);
  if (command.text.size() <= kMaxNoteBytes &&
      (shard.notes.size() < kMaxNotes || shard.notes.contains(command.name))) {
    return {};
  }
  return fail(Errc::invalid, "a shard has at most {} notes of {} bytes; drop its held snapshots",
              kMaxNotes, kMaxNoteBytes);
}

void apply_lease(Shard& shard, const Command& command) {
  EpochLease& lease = shard.lease ? *shard.lease : shard.lease.emplace();
  lease.id = command.lease;
  lease.goal = command.nonce;
  lease.resume_token = command.text;
}

}  // namespace varve
