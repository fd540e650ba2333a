#include "nbd/client/group/commit.h"

#include "nbd/client/group/recover.h"

namespace varve {
namespace {

Result<> prepare(const Members& members, const Round& round, bool may_be_closed) {
  const Result<> closed =
      order_all(members, GroupBeginRequest{.round = round, .may_be_closed = may_be_closed});
  // This also proves that every pause lasted, through no restart, until now.
  const Result<> resumed = order_all(members, GroupResumeRequest{});
  if (closed && resumed) return {};
  std::ignore = order_all(members, GroupCancelRequest{.round = round.id});
  return closed ? resumed : closed;
}

/// Another commit on a member, or a slow disk, may spoil a try.
Result<Round> prepare_in_time(const Members& members, const GroupCommitOptions& options) {
  const auto deadline = std::chrono::steady_clock::now() + members.front()->timeout();
  while (true) {
    Round round = new_round(members);
    round.epoch = options.epoch.value_or(round.epoch);
    round.label = options.label;
    const Result<> prepared = prepare(members, round, options.epoch.has_value());
    if (prepared) return round;
    if (prepared.error().code != Errc::busy || options.epoch ||
        std::chrono::steady_clock::now() > deadline) {
      return failure_of(prepared);
    }
    VARVE_TRY(on_each(members, &Member::look));
  }
}

}  // namespace

Result<Epoch> commit_group(const Members& members, const GroupCommitOptions& options) {
  VARVE_TRY(claim_all(members));
  VARVE_TRY(resolve(members));
  if (options.epoch && *options.epoch <= members.front()->state().hce) {
    const Result<std::set<Epoch>> shared = shared_snapshots(members);
    VARVE_TRY(shared);
    if (shared->contains(*options.epoch)) return *options.epoch;
  }
  const Result<Round> round = prepare_in_time(members, options);
  VARVE_TRY(round);
  VARVE_TRY(decide(members, *round));
  return round->epoch;
}

}  // namespace varve
