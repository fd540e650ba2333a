#include "store/epoch/round_rules.h"

#include "store/api/limits.h"
#include "store/api/names.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

bool are_same_members(const GroupMembers& a, const GroupMembers& b) {
  return std::ranges::equal(a, b, {}, &GroupMember::id, &GroupMember::id);
}

Result<> check_members(const GroupMembers& members) {
  const auto is_out_of_order = [](const GroupMember& a, const GroupMember& b) {
    return a.id >= b.id;
  };
  const auto is_too_long = [](const GroupMember& member) {
    return member.address.size() > kMaxAddressBytes;
  };
  if (members.size() <= kMaxGroupMembers && std::ranges::none_of(members, is_too_long) &&
      std::ranges::adjacent_find(members, is_out_of_order) == members.end()) {
    return {};
  }
  return fail(Errc::invalid,
              "a group has at most {} members, each named once and in order, with an address of at "
              "most {} bytes",
              kMaxGroupMembers, kMaxAddressBytes);
}

Result<> check_has_room_for_group(const Shard& shard, const GroupMembers& members) {
  const std::vector<Group>& groups = shard.group.groups;
  const auto is_known = [&](const Group& group) {
    return are_same_members(group.members, members);
  };
  if (groups.size() < kMaxGroups || std::ranges::any_of(groups, is_known)) return {};
  return fail(Errc::invalid,
              "{} is in {} groups, which is the limit; `varve group recover --exclude` ends one",
              quote(shard.name), kMaxGroups);
}

Result<> check_epoch_of_round(const Shard& shard, const Round& round) {
  if (!round.makes_snapshot()) return {};
  if (!round.is_batch()) {
    // The newest epoch that was closed can still be committed exactly.
    if (round.epoch > shard.hce && next(round.epoch) == shard.staging) return {};
    return check_open(shard, round.epoch);
  }
  VARVE_TRY(check_open(shard, round.epoch));
  const std::set<Epoch> logs = shard.intent_logs();
  if (round.epoch > shard.staging && (logs.empty() || *logs.begin() > round.epoch)) return {};
  return fail(Errc::busy, "epoch {} of {} is in use by others; commit or abort it first",
              raw(logs.empty() ? round.epoch : *logs.begin()), quote(shard.name));
}

Result<> check_begin(const Shard& shard, const Round& round) {
  VARVE_TRY(check_is_holder(shard, LeaseId{}));
  if (const std::optional<Round>& begun = shard.group.round) {
    Round prepared = *begun;
    prepared.is_prepared = true;
    return round == prepared ? Result<>() : round_in_doubt(shard);
  }
  if (round.id == RoundId{} || round.members.empty() || round.is_batch() == round.is_prepared ||
      (round.is_batch() && !round.makes_snapshot())) {
    return fail(Errc::invalid, "the request for a group commit is malformed");
  }
  VARVE_TRY(check_has_room_for_group(shard, round.members));
  if (!round.label.empty()) VARVE_TRY(check_label_is_free(shard, round.label, round.epoch));
  return check_epoch_of_round(shard, round);
}

void begin_round(Catalog& catalog, Shard& shard, const Round& round) {
  if (round.makes_snapshot() && !round.is_batch() && round.epoch >= shard.staging) {
    close_through(catalog, shard, round.epoch);
  }
  shard.group.round = round;
}

void release_transients(Catalog& catalog, Shard& shard) {
  const std::set<Epoch> held = shard.held_snapshots();
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    if (snapshot.is_transient && snapshot.state == Snapshot::State::kept &&
        snapshot.label.empty() && !snapshot.is_protected && epoch < shard.hce &&
        !held.contains(epoch)) {
      release_snapshot(catalog, shard, epoch);
    }
  }
}

void keep_snapshot_of(Catalog& catalog, Shard& shard, const Round& round) {
  Snapshot& snapshot = shard.snapshots.at(round.epoch);
  if (std::exchange(snapshot.state, Snapshot::State::kept) != Snapshot::State::kept) {
    ++catalog.kept_snapshots;
  }
  snapshot.time = round.time;
  snapshot.nonce = raw(round.id);
  snapshot.is_transient = round.is_transient;
  shard.hce = std::max(shard.hce, round.epoch);
  // The label was free when the round began. Whoever has taken it since keeps it.
  if (!round.label.empty() && snapshot.label.empty() &&
      shard.labels.emplace(round.label, round.epoch).second) {
    snapshot.label = round.label;
  }
}

/// An empty record is added if there is none.
Group& group_of(std::vector<Group>& groups, const GroupMembers& members) {
  const auto found = std::ranges::find_if(
      groups, [&](const Group& known) { return are_same_members(known.members, members); });
  return found != groups.end() ? *found : groups.emplace_back();
}

Group* find_group(Shard& shard, RoundId round) {
  const auto found = std::ranges::find(shard.group.groups, round, &Group::round);
  return found == shard.group.groups.end() ? nullptr : &*found;
}

void commit_round(Catalog& catalog, Shard& shard) {
  const Round round = std::exchange(shard.group.round, {}).value();
  if (round.is_batch()) {
    close_through(catalog, shard, round.epoch);
    shard.group.last_batch = round.id;
  }
  // Every member has prepared this round, so every one is done with the round before.
  Group& group = group_of(shard.group.groups, round.members);
  group = {round.members, round.id, group.epoch, group.epoch, group.is_partial};
  if (!round.makes_snapshot()) return;
  group.epoch = round.epoch;
  group.is_partial = round.is_partial;
  keep_snapshot_of(catalog, shard, round);
  release_transients(catalog, shard);
}

void settle_round(Catalog& catalog, Shard& shard, const Round& round) {
  const Group* known = find_group(shard, round.id);
  if (known == nullptr) return;
  Group settled{round.members, round.id, known->epoch, known->epoch, known->is_partial};
  std::erase_if(shard.group.groups, [&](const Group& group) { return group.round == round.id; });
  const auto is_later = [&](const Group& group) {
    return are_same_members(group.members, round.members) && group.epoch > settled.epoch;
  };
  if (!round.members.empty() && settled.epoch != Epoch{} &&
      std::ranges::none_of(shard.group.groups, is_later)) {
    group_of(shard.group.groups, round.members) = std::move(settled);
  }
  release_transients(catalog, shard);
}

}  // namespace

Command effect_of(const Shard& shard, const Round& round) {
  VARVE_ASSERT(!round.makes_snapshot());
  Command command{.kind = Command::Kind::slip, .shard = shard.id, .epoch = round.epoch};
  if (round.action == Round::Action::abort) command.kind = Command::Kind::abort;
  if (round.action == Round::Action::rollback) command.kind = Command::Kind::rollback;
  return command;
}

std::optional<Command> effect_of(const Catalog& catalog, const Command& command) {
  const Shard* shard = catalog.find(command.shard);
  if (shard == nullptr) return std::nullopt;
  std::optional<Round> round;
  if (command.kind == Command::Kind::round) round = command.round;
  if (command.kind == Command::Kind::decide) round = shard->group.round;
  if (!round || round->makes_snapshot()) return std::nullopt;
  return effect_of(*shard, *round);
}

Result<> check_spares_round(const Shard& shard, const Command& command) {
  using Kind = Command::Kind;
  const std::optional<Round>& round = shard.group.round;
  if (!round || !round->is_prepared) return {};
  bool hinders = false;
  if (command.kind == Kind::evict) {
    // The batch would land after the eviction.
    hinders = round->is_batch() && !command.flag;
  } else if (command.kind == Kind::slip || command.kind == Kind::drop) {
    hinders = round->action == Round::Action::rollback &&
              std::ranges::count(snapshots_covered_by(shard, command), round->epoch) > 0;
  } else if (command.kind == Kind::commit || command.kind == Kind::close) {
    hinders = round->discards_writes() || shard.has_batch_up_to(next(command.epoch));
    hinders = hinders && (command.kind == Kind::close || command.epoch > shard.hce);
  } else {
    hinders =
        (command.kind == Kind::resize || command.kind == Kind::create) && round->discards_writes();
  }
  return hinders ? round_in_doubt(shard) : Result<>();
}

Result<> check_keeps_write(const Shard& shard, Epoch epoch) {
  const std::optional<Round>& round = shard.group.round;
  if (!round || !round->discards_writes() || epoch < round->epoch) return {};
  return fail(Errc::not_permitted, "{}", round_in_doubt(shard).value().message);
}

Failure round_in_doubt(const Shard& shard) {
  const Round& round = shard.group.round.value();
  if (!round.makes_snapshot()) {
    return fail(Errc::busy, "{} has an unfinished group {}; `varve group recover` ends it",
                quote(shard.name), name_for(round.action));
  }
  return fail(Errc::busy,
              "epoch {} of {} is part of an unfinished group commit; `varve group recover` ends it",
              raw(round.epoch), quote(shard.name));
}

Result<> check_round_command(const Shard& shard, const Command& command) {
  VARVE_TRY(check_members(command.round.members));
  if (command.kind == Command::Kind::round) return check_begin(shard, command.round);
  if (command.kind == Command::Kind::settle) return {};
  const std::optional<Round>& round = shard.group.round;
  if (round && round->id == command.round.id &&
      (round->is_prepared || command.kind == Command::Kind::cancel)) {
    return {};
  }
  return fail(Errc::busy, "the group command for {} has been discarded", quote(shard.name));
}

void apply_round_command(Catalog& catalog, Shard& shard, const Command& command) {
  if (command.kind == Command::Kind::round) begin_round(catalog, shard, command.round);
  if (command.kind == Command::Kind::decide) commit_round(catalog, shard);
  if (command.kind == Command::Kind::cancel) discard_round(catalog, shard);
  if (command.kind == Command::Kind::settle) settle_round(catalog, shard, command.round);
}

bool abort_takes_round(const Shard& shard, Epoch epoch) {
  const std::optional<Round>& round = shard.group.round;
  if (round && !round->makes_snapshot()) return round->discards_writes();
  return round && round->epoch >= (epoch > shard.staging ? epoch : next(shard.hce));
}

Result<Epoch> batch_epoch(const Shard& shard, BatchWriterId writer) {
  const std::optional<Round>& round = shard.group.round;
  if (round && round->writer == writer && !round->is_prepared) return round->epoch;
  return fail(Errc::not_permitted, "{} has no open batch of this client", quote(shard.name));
}

bool has_sound_round(const Shard& shard) {
  const std::optional<Round>& round = shard.group.round;
  if (!round) return true;
  if (shard.lease || round->members.empty() ||
      !(round->label.empty() || check_label(round->label)) ||
      !check_has_room_for_group(shard, round->members)) {
    return false;
  }
  if (!round->makes_snapshot()) {
    return !round->is_batch() && round->is_prepared &&
           (round->action != Round::Action::abort || round->epoch > shard.hce) &&
           (round->action != Round::Action::rollback || shard.kept(round->epoch) != nullptr);
  }
  return round->is_batch() ? round->epoch > shard.staging && round->epoch < kMaxEpoch
                           : shard.snapshots.contains(round->epoch);
}

}  // namespace varve
