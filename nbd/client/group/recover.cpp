#include "nbd/client/group/recover.h"

#include <fmt/format.h>

#include <algorithm>

#include "nbd/client/group/shared_snapshots.h"
#include "nbd/protocol/control/epoch_messages.h"

namespace varve {
namespace {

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
    return fail(Errc::not_found, "the members know of no {}; those that are absent are {}", address,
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
                "--force for that, or keep them with 'varve group commit'",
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
  VARVE_TRY(claim_all(members, options.timeout));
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
  if (recovery.resolution.finished.empty()) VARVE_TRY(go_back(members, recovery, options.force));
  return recovery;
}

}  // namespace varve
