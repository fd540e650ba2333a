#include "nbd/client/group/recover.h"

#include <fmt/format.h>

#include <algorithm>

#include "nbd/protocol/control/epoch_messages.h"

namespace varve {
namespace {

/// Those of `members` that the round includes.
Members taking_part(const Members& members, const Round& round) {
  Members found;
  for (const GroupMember& recorded : round.members) {
    if (Member* member = find_member(members, recorded.id)) found.push_back(member);
  }
  return found;
}

Result<> check_nobody_can_have_committed(const Members& present, const Round& round,
                                         std::span<const std::string> excluded) {
  // No member commits before all have prepared.
  const auto is_prepared = [&](const Member* member) {
    return member->state().has_begun(round.id) && member->state().group.round.value().is_prepared;
  };
  if (!std::ranges::all_of(present, is_prepared)) return {};
  for (const GroupMember& recorded : round.members) {
    if (find_member(present, recorded.id) != nullptr ||
        std::ranges::find(excluded, recorded.address) != excluded.end()) {
      continue;
    }
    return fail(Errc::busy,
                "{} is unfinished, and the member {} may have {}; add its URI to "
                "'varve group recover', or --exclude it if it is gone for good",
                round.makes_snapshot() ? fmt::format("epoch {}", raw(round.epoch))
                                       : fmt::format("a group {}", name_for(round.action)),
                recorded.address, round.makes_snapshot() ? "committed it" : "carried it out");
  }
  return {};
}

bool is_excluded(const GroupMember& member, const RecoverOptions& options) {
  return std::ranges::find(options.excluded, member.address) != options.excluded.end();
}

/// A mistyped address would otherwise be ignored.
Result<> check_exclusions(const Members& members, const RecoverOptions& options) {
  std::set<std::string> absent;
  const auto add = [&](const GroupMembers& group) {
    for (const GroupMember& recorded : group) {
      if (find_member(members, recorded.id) == nullptr) absent.insert(recorded.address);
    }
  };
  for (const Member* member : members) {
    add(member->state().group.round.value_or(Round{}).members);
    for (const Group& group : member->state().group.groups) add(group.members);
  }
  for (const std::string& address : options.excluded) {
    // With nobody absent, this is a repeat of a command that has worked.
    if (absent.empty() || absent.contains(address)) continue;
    return fail(Errc::not_found,
                "no member of the group has the address {}; the absent members are {}", address,
                fmt::join(absent, ", "));
  }
  return {};
}

Result<> forget_excluded(Member& member, const RecoverOptions& options, Epoch shared) {
  const std::vector<Group> groups = member.state().group.groups;
  for (const Group& group : groups) {
    GroupMembers remaining = group.members;
    const auto goes = [&](const GroupMember& recorded) { return is_excluded(recorded, options); };
    if (std::erase_if(remaining, goes) == 0) continue;
    // The smaller group goes on holding the snapshot, if that is the one which its members share.
    if (group.is_partial || group.epoch != shared) remaining.clear();
    VARVE_TRY(settle({&member}, group.round, remaining));
  }
  return {};
}

/// What going back to `shared` would cost a member. Empty if nothing.
std::string loss_of(const Member& member, Epoch shared) {
  const MemberState& state = member.state();
  const std::string address = address_of(member.uri());
  if (state.hce != shared) {
    return fmt::format("the writes to {} since epoch {} (its snapshots up to {} stay)", address,
                       raw(shared), raw(state.hce));
  }
  if (!state.changed && state.intent_logs.empty()) return "";
  return fmt::format("the uncommitted writes to {}", address);
}

Result<> go_back(const Members& members, Recovery& recovery, bool force) {
  Members ahead;
  std::vector<std::string> losses;
  for (Member* member : members) {
    if (std::string loss = loss_of(*member, recovery.epoch); !loss.empty()) {
      ahead.push_back(member);
      losses.push_back(std::move(loss));
    }
  }
  if (ahead.empty() || (recovery.epoch == Epoch{} && !force)) return {};
  if (recovery.epoch == Epoch{}) {
    return fail(Errc::not_found,
                "the members share no snapshot to go back to; 'varve group commit' makes one");
  }
  if (!force) {
    return fail(Errc::busy,
                "no commit is unfinished now, and going back to epoch {} would discard {}; pass "
                "--force for that, or keep them with 'varve group commit' (a finished rollback "
                "counts as such writes, and needs no recovery)",
                raw(recovery.epoch), fmt::join(losses, ", "));
  }
  recovery.discarded.insert(recovery.discarded.end(), losses.begin(), losses.end());
  return on_each(ahead, [&](Member& member) -> Result<> {
    const std::string to = std::to_string(raw(recovery.epoch));
    VARVE_TRY(member.call(RollbackRequest{.name = member.state().shard, .to = to, .force = true}));
    return member.look();
  });
}

}  // namespace

Result<Recovery> recover_group(const Members& members, const RecoverOptions& options) {
  VARVE_TRY(claim_all(members));
  VARVE_TRY(check_exclusions(members, options));
  Result<Resolution> resolution = resolve(members, options.excluded);
  VARVE_TRY(resolution);
  const Result<Epoch> shared = last_shared_snapshot(members);
  VARVE_TRY(shared);
  VARVE_TRY(
      on_each(members, [&](Member& member) { return forget_excluded(member, options, *shared); }));

  Recovery recovery{.epoch = *shared, .resolution = std::move(*resolution)};
  for (const Round& round : recovery.resolution.cancelled) {
    if (!round.is_batch()) continue;
    recovery.discarded.push_back(
        fmt::format("a caching client's unfinished batch for epoch {}", raw(round.epoch)));
  }
  if (recovery.resolution.finished.empty() &&
      std::ranges::all_of(recovery.resolution.cancelled, &Round::makes_snapshot)) {
    VARVE_TRY(go_back(members, recovery, options.force));
  }
  return recovery;
}

Result<Resolution> resolve(const Members& members, std::span<const std::string> excluded) {
  Resolution resolution;
  for (const Member* finder : members) {
    const std::optional<Round> round = finder->state().group.round;
    if (!round) continue;
    const Members present = taking_part(members, *round);
    const auto has_committed = [&](const Member* member) {
      return member->state().has_committed(round->id);
    };
    // A copy of a member is no member, and cannot prove that its original did not commit. But it
    // can prove that it did, and it must follow the decision.
    const bool commits = std::ranges::any_of(members, has_committed);
    if (!commits) VARVE_TRY(check_nobody_can_have_committed(present, *round, excluded));
    VARVE_TRY(on_each(members, [&](Member& member) {
      if (!member.state().has_begun(round->id)) return Result<>();
      return commits ? member.order(GroupDecideRequest{.round = round->id})
                     : member.order(GroupCancelRequest{.round = round->id});
    }));
    if (present.size() == round->members.size() && std::ranges::all_of(present, has_committed)) {
      VARVE_TRY(settle(present, round->id, round->is_partial ? GroupMembers() : round->members));
    }
    (commits ? resolution.finished : resolution.cancelled).push_back(*round);
  }
  return resolution;
}

Result<> decide(const Members& members, const Round& round) {
  const Result<> decided = order_all(members, GroupDecideRequest{.round = round.id});
  if (!decided) {
    const std::string fate = round.makes_snapshot()
                                 ? fmt::format("epoch {} may be committed", raw(round.epoch))
                                 : fmt::format("the {} may be done", name_for(round.action));
    return fail(decided.error().code, "{}; {} on some members, so run 'varve group recover'",
                decided.error().message, fate);
  }
  // Without this the members only hold one snapshot more.
  std::ignore = settle(members, round.id, round.members);
  return {};
}

Result<> settle(const Members& members, RoundId round, const GroupMembers& group) {
  return order_all(members, GroupSettleRequest{.round = round, .members = group});
}

}  // namespace varve
