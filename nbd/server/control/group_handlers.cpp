#include "nbd/protocol/control/group_messages.h"
#include "nbd/server/control/handlers.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

Result<MemberState> member_state(const Job& job, const std::string& name) {
  const Result<ShardInfo> shard = job.store.shard_summary(name);
  VARVE_TRY(shard);
  const std::string identity = job.store.info().id + shard->member_name;
  return MemberState{.id = MemberId{raw(checksum_of(std::as_bytes(std::span(identity))))},
                     .server = job.instance,
                     .shard = shard->name,
                     .hce = shard->hce,
                     .staging = shard->staging,
                     .changed = shard->changed,
                     .intent_logs = shard->intent_logs,
                     .group = job.store.rounds(name).state().value()};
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

Task<Result<>> begin_in_pause(Store& store, std::string shard, Round round, bool may_be_closed) {
  const Rounds rounds = store.rounds(std::move(shard));
  if (!round.is_batch()) rounds.pause(kLongestGroupPause);
  Result<> begun = co_await rounds.begin(std::move(round), may_be_closed);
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
  const auto& [holder, round, may_be_closed] = request;
  return as_holder(job, holder, begin_in_pause(job.store, holder.shard, round, may_be_closed));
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
          handle_group_cancel, handle_group_settle};
}

}  // namespace varve
