// What the leader of a group commit asks of one member. All but "group watch" and "group release"
// answer with the member's state.

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/group_messages.h"
#include "nbd/server/control/handlers.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

/// Gives a claim back when its connection ends.
class ClaimGuard {
 public:
  ClaimGuard(Claims& claims, std::string shard, ClaimId claim)
      : claims_(claims), shard_(std::move(shard)), claim_(claim) {}
  ClaimGuard(const ClaimGuard&) = delete;
  ClaimGuard& operator=(const ClaimGuard&) = delete;
  ~ClaimGuard() { claims_.release(shard_, claim_); }

 private:
  Claims& claims_;
  std::string shard_;
  ClaimId claim_;
};

/// The shard and the claim that a request names.
struct Holder {
  std::string shard;
  ClaimId claim{};
};

Holder take_holder(Request& request) {
  return {request.name("shard"), ClaimId{request.number("claim")}};
}

Result<Json> describe_member(const Job& job, const std::string& name) {
  const Result<ShardInfo> shard = job.store.shard_summary(name);
  VARVE_TRY(shard);
  Json reply = describe(*shard);
  reply.update(describe(job.store.rounds(name).state().value()));
  const std::string identity = job.store.info().id + shard->name;
  reply["id"] = checksum_of(std::as_bytes(std::span(identity)));
  reply["server"] = job.instance;
  reply["changed"] = shard->changed;
  return reply;
}

Task<Result<>> if_claimed(Claims& claims, Holder holder, Task<Result<>> command) {
  VARVE_CO_TRY(claims.renew(holder.shard, holder.claim));
  co_return co_await command;
}

/// The claim is tested in the command's turn, so a later holder sees all that this one did.
Reply as_holder(Job& job, Holder holder, Task<Result<>> command) {
  VARVE_CO_TRY(job.request.finish());
  Task<Result<>> guarded = if_claimed(job.scheduler.claims(), holder, std::move(command));
  VARVE_CO_TRY(co_await job.scheduler.apply(holder.shard, std::move(guarded)));
  co_return describe_member(job, holder.shard);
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

/// Carries out one of the calls of Rounds that need only the round's id.
Reply act_on_round(Job& job, Task<Result<>> (Rounds::*action)(RoundId) const) {
  const Holder holder = take_holder(job.request);
  const RoundId round{job.request.number("round")};
  return as_holder(job, holder, (job.store.rounds(holder.shard).*action)(round));
}

}  // namespace

Reply handle_group_state(Job& job) {
  const std::string name = job.request.text("name");
  VARVE_CO_TRY(job.request.finish());
  co_return describe_member(job, name);
}

Reply handle_group_claim(Job& job) {
  const std::string name = job.request.name("shard");
  const std::uint64_t term_ms = job.request.number("term_ms");
  const bool may_wait = job.request.flag("wait");
  VARVE_CO_TRY(job.request.finish());
  const Result<ShardInfo> shard = job.store.shard_summary(name);
  VARVE_CO_TRY(shard);
  const std::chrono::milliseconds term(
      std::clamp<std::uint64_t>(term_ms, kShortestGroupTimeout.count(),
                                std::chrono::milliseconds(2 * kLongestGroupTimeout).count()));

  Claims& claims = job.scheduler.claims();
  const ClaimId claim = co_await claims.take(shard->name, term, may_wait ? term : Duration{});
  if (claim == ClaimId{}) co_return describe_member(job, name);
  job.caller.keep(std::make_shared<ClaimGuard>(claims, shard->name, claim));
  // What the holder sees must not be taken back by a crash.
  const Holder holder{shard->name, claim};
  Result<Json> reply = co_await as_holder(job, holder, job.store.flush(name, std::nullopt));
  if (!reply) claims.release(shard->name, claim);
  VARVE_CO_TRY(reply);
  (*reply)["claim"] = claim;
  co_return reply;
}

Reply handle_group_watch(Job& job) {
  const Holder holder = take_holder(job.request);
  const bool known = job.request.flag("wanted");
  VARVE_CO_TRY(job.request.finish());
  const Result<bool> wanted =
      co_await job.scheduler.claims().watch(holder.shard, holder.claim, known);
  VARVE_CO_TRY(wanted);
  Json reply;
  reply["wanted"] = *wanted;
  co_return reply;
}

Reply handle_group_release(Job& job) {
  const Holder holder = take_holder(job.request);
  VARVE_CO_TRY(job.request.finish());
  job.scheduler.claims().release(holder.shard, holder.claim);
  co_return Json::object();
}

Reply handle_group_begin(Job& job) {
  const Holder holder = take_holder(job.request);
  Round round = take_round(job.request);
  const bool may_be_closed = job.request.flag("may_be_closed");
  return as_holder(job, holder,
                   begin_in_pause(job.store, holder.shard, std::move(round), may_be_closed));
}

Reply handle_group_resume(Job& job) {
  const Holder holder = take_holder(job.request);
  return as_holder(job, holder, end_pause(job.store, holder.shard));
}

Reply handle_group_seal(Job& job) { return act_on_round(job, &Rounds::seal); }
Reply handle_group_decide(Job& job) { return act_on_round(job, &Rounds::commit); }
Reply handle_group_cancel(Job& job) { return act_on_round(job, &Rounds::cancel); }

Reply handle_group_settle(Job& job) {
  const Holder holder = take_holder(job.request);
  const RoundId round{job.request.number("round")};
  return as_holder(job, holder,
                   job.store.rounds(holder.shard).settle(round, take_members(job.request)));
}

}  // namespace varve
