#include "nbd/protocol/control/group_messages.h"
#include "nbd/server/control/handlers.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

Result<MemberState> member_state(const Job& job, const std::string& name) {
  const Result<ShardInfo> shard = job.store.shard_summary(name);
  VARVE_TRY(shard);
  const std::string identity = job.store.info().id + shard->member_name;
  const Rounds rounds = job.store.rounds(name);
  return MemberState{.id = MemberId{raw(checksum_of(std::as_bytes(std::span(identity))))},
                     .server = job.instance,
                     .shard = shard->name,
                     .hce = shard->hce,
                     .staging = shard->staging,
                     .changed = shard->changed,
                     .intent_logs = shard->intent_logs,
                     .group = rounds.state().value(),
                     .grants = rounds.grants(),
                     .knows_actions = true,
                     .takes_group_batch = rounds.takes_any_writer()};
}

Task<Result<>> if_claimed(Claims& claims, ClaimHolder holder, Task<Result<>> command) {
  VARVE_CO_TRY(claims.renew(holder.shard, holder.claim));
  co_return co_await command;
}

/// The claim is tested in the command's turn, so a later holder sees all that this one did.
Answer<MemberState> as_holder(Job& job, ClaimHolder holder, Task<Result<>> command) {
  Task<Result<>> guarded = if_claimed(job.scheduler.claims(), holder, std::move(command));
  VARVE_CO_TRY(co_await job.scheduler.apply(holder.shard, std::move(guarded)));
  co_return member_state(job, holder.shard);
}

Task<Result<>> begin_in_pause(Store& store, std::string shard, Round round, bool force) {
  const Rounds rounds = store.rounds(std::move(shard));
  if (round.makes_snapshot() && !round.is_batch()) rounds.pause(kLongestGroupPause);
  Result<> begun = co_await rounds.begin(std::move(round), force);
  if (!begun) std::ignore = rounds.resume();
  co_return begun;
}

Task<Result<>> end_pause(Store& store, std::string shard) {
  if (store.rounds(std::move(shard)).resume()) co_return Result<>();
  co_return fail(Errc::busy, "the members took more than {} s to close their epochs",
                 kLongestGroupPause.count());
}

Answer<MemberState> handle_group_state(Job& job, const GroupStateRequest& request) {
  co_return member_state(job, request.name);
}

Answer<MemberState> handle_group_claim(Job& job, const GroupClaimRequest& request) {
  const Result<ShardInfo> shard = job.store.shard_summary(request.shard);
  VARVE_CO_TRY(shard);
  const auto term = std::clamp<std::chrono::milliseconds>(request.term_ms, kShortestGroupTimeout,
                                                          2 * kLongestGroupTimeout);
  Claims& claims = job.scheduler.claims();
  const ClaimId claim = co_await claims.take(shard->name, term, request.wait ? term : Duration{});
  if (claim == ClaimId{}) co_return member_state(job, request.shard);
  const ClaimHolder holder{shard->name, claim};
  // The claim is given back when the connection ends.
  job.caller.keep(
      {nullptr, [&claims, holder](void*) { claims.release(holder.shard, holder.claim); }});
  // What the holder sees must not be taken back by a crash.
  Result<MemberState> state =
      co_await as_holder(job, holder, job.store.flush(request.shard, std::nullopt));
  if (!state) claims.release(shard->name, claim);
  if (state) state->claim = claim;
  co_return state;
}

Answer<GroupWatchReply> handle_group_watch(Job& job, const GroupWatchRequest& request) {
  const ClaimHolder& holder = request.holder;
  const Result<bool> wanted =
      co_await job.scheduler.claims().watch(holder.shard, holder.claim, request.wanted);
  VARVE_CO_TRY(wanted);
  co_return GroupWatchReply{*wanted};
}

Answer<> handle_group_release(Job& job, const GroupReleaseRequest& request) {
  job.scheduler.claims().release(request.holder.shard, request.holder.claim);
  co_return NoFields{};
}

Answer<MemberState> handle_group_begin(Job& job, const GroupBeginRequest& request) {
  const auto& [holder, round, may_be_closed, force] = request;
  return as_holder(job, holder,
                   begin_in_pause(job.store, holder.shard, round,
                                  round.makes_snapshot() ? may_be_closed : force));
}

Task<Result<>> write_bundles(Store& store, const GroupBatchRequest& request) {
  for (const auto& [name, bundle] : request.bundles) {
    const std::vector<std::string> volumes = store.volumes_of_shard(request.holder.shard);
    if (std::ranges::count(volumes, name) == 0) {
      co_return fail(Errc::not_found, "{} has no volume {}", quote(request.holder.shard),
                     quote(name));
    }
    const Result<std::unique_ptr<Disk>> disk =
        store.attach({.name = name, .batch_writer = request.round.writer});
    if (!disk) co_return failure_of(disk);
    (*disk)->set_writer({raw(request.round.writer), store.actor().user}, nullptr);
    VARVE_CO_TRY(co_await (*disk)->write_bundle(bundle));
  }
  co_return Result<>();
}

Task<Result<>> take_whole_batch(Store& store, const GroupBatchRequest& request) {
  const Round& round = request.round;
  const Rounds rounds = store.rounds(request.holder.shard);
  // Only an export can tell one writer from another, and hold it to its limits.
  if (!round.is_batch() || !rounds.takes_any_writer()) {
    co_return fail(Errc::busy, "{} takes batches only through its exports",
                   quote(request.holder.shard));
  }
  VARVE_CO_TRY(co_await rounds.begin(round, false, Flush::deferred));
  const Result<> written = co_await write_bundles(store, request);
  if (!written) {
    std::ignore = co_await rounds.cancel(round.id);
    co_return written;
  }
  if (round.members.size() > 1) co_return co_await rounds.seal(round.id);
  VARVE_CO_TRY(co_await rounds.seal(round.id, Flush::deferred));
  co_return co_await rounds.commit(round.id);
}

Answer<MemberState> handle_group_batch(Job& job, const GroupBatchRequest& request) {
  return as_holder(job, request.holder, take_whole_batch(job.store, request));
}

Answer<MemberState> handle_group_grant(Job& job, const GroupGrantRequest& request) {
  const ClaimHolder& holder = request.holder;
  const Rounds rounds = job.store.rounds(holder.shard);
  Task<Result<>> grant =
      rounds.grant(holder.claim, request.volume, request.least_bytes, request.wanted_bytes,
                   std::min<std::chrono::milliseconds>(request.wait_ms, kLongestGroupTimeout));
  Result<MemberState> state = co_await as_holder(job, holder, std::move(grant));
  // The claim may have ended while the grant waited for space.
  const Result<> is_held = job.scheduler.claims().renew(holder.shard, holder.claim);
  if (!is_held) rounds.end_grants(holder.claim);
  VARVE_CO_TRY(is_held);
  co_return state;
}

Answer<MemberState> handle_group_resume(Job& job, const GroupResumeRequest& request) {
  return as_holder(job, request.holder, end_pause(job.store, request.holder.shard));
}

Answer<MemberState> handle_group_seal(Job& job, const GroupSealRequest& request) {
  return as_holder(job, request.holder, job.store.rounds(request.holder.shard).seal(request.round));
}

Answer<MemberState> handle_group_decide(Job& job, const GroupDecideRequest& request) {
  const auto& [holder, round] = request;
  return as_holder(job, holder, job.store.rounds(holder.shard).commit(round));
}

Answer<MemberState> handle_group_cancel(Job& job, const GroupCancelRequest& request) {
  const auto& [holder, round] = request;
  return as_holder(job, holder, job.store.rounds(holder.shard).cancel(round));
}

Answer<MemberState> handle_group_settle(Job& job, const GroupSettleRequest& request) {
  const auto& [holder, round, members] = request;
  return as_holder(job, holder, job.store.rounds(holder.shard).settle(round, members));
}

}  // namespace

std::vector<Handler> group_handlers() {
  return {handle_group_state,  handle_group_claim,  handle_group_watch, handle_group_release,
          handle_group_begin,  handle_group_resume, handle_group_seal,  handle_group_decide,
          handle_group_cancel, handle_group_settle, handle_group_batch, handle_group_grant};
}

}  // namespace varve
