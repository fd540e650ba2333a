#include "nbd/client/group/resolve.h"

#include <algorithm>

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
                "epoch {} is unfinished, and the member {} may have committed it; name that too in "
                "'varve group recover', or --exclude it if it is gone for good",
                raw(round.epoch), recorded.address);
  }
  return {};
}

}  // namespace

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

Result<> settle(const Members& members, RoundId round, const GroupMembers& group) {
  return order_all(members, GroupSettleRequest{.round = round, .members = group});
}

}  // namespace varve
