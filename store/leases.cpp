#include "store/leases.h"

#include "store/api/limits.h"
#include "store/engine/commands.h"
#include "store/engine/lookup.h"
#include "store/epoch/lease_rules.h"

namespace varve {
namespace {

const Shard* live_shard(const Catalog& catalog, const std::string& name) {
  const auto found = catalog.live_shards.find(name);
  return found == catalog.live_shards.end() ? nullptr : found->second;
}

Result<const Shard*> leased_shard(const Catalog& catalog, const std::string& name, LeaseId lease) {
  const Shard* shard = live_shard(catalog, name);
  if (shard == nullptr || lease == LeaseId{}) {
    return fail(Errc::busy, "the epoch that {} was receiving has been aborted", quote(name));
  }
  VARVE_TRY(check_is_holder(*shard, lease));
  return shard;
}

/// Differs after any write or change of volumes.
std::uint64_t revision_of(const Shard* shard) {
  std::uint64_t sum = 0;
  if (shard == nullptr) return sum;
  for (const Volume* volume : shard->live_volumes()) sum += raw(volume->id) + volume->revision;
  return sum;
}

Failure changed_locally(const std::string& shard) {
  return fail(
      Errc::exists,
      "{} has uncommitted changes of its own; send to another store, or save them with "
      "`varve export` before `varve rollback` there, or `varve send --force`, discards them",
      quote(shard));
}

Task<Result<>> check_holds_nothing(Engine& engine, VolumeId id, std::string shard) {
  const auto view = [&]() -> Result<View> {
    const Volume* volume = engine.catalog.find(id);
    if (volume == nullptr) return changed_locally(shard);
    return View{volume, volume->shard->staging};
  };
  ExtentMapper mapper(engine.executor, engine.catalog, engine.index, view);
  const Range everything{0, kMaxVolumeBytes};
  const Result<RunList> runs = co_await mapper.allocation(everything, 2);
  VARVE_CO_TRY(runs);
  if (!std::ranges::all_of(runs->runs, &Run::zero)) co_return changed_locally(shard);
  co_return Result<>();
}

/// Takes the lease, or first aborts what was begun for another goal.
Result<Plan> plan_take(Engine& engine, const LeaseRequest& request, LeaseId id,
                       std::uint64_t unchanged_revision) {
  const Shard* shard = live_shard(engine.catalog, request.volume.shard);
  const Snapshot* hce = shard == nullptr ? nullptr : shard->kept(shard->hce);
  const bool is_leased = shard != nullptr && shard->lease;
  const auto is_holder = [&](const Attachment& open) { return open.lease == shard->lease->id; };
  if (request.base != (hce == nullptr ? 0 : hce->nonce) ||
      (is_leased ? engine.attachments.count(is_holder) > 0
                 : revision_of(shard) != unchanged_revision)) {
    return fail(Errc::busy, "someone else is sending to {} or changing it; try again later",
                quote(request.volume.shard));
  }
  if (shard == nullptr) {
    Plan plan = plan_create(engine.catalog, request.volume);
    plan.command.lease = id;
    plan.command.nonce = request.goal;
    return plan;
  }
  if (is_leased && shard->lease->goal != request.goal) {
    const auto goes = [&engine, shard](const Attachment& open) {
      return open.shard == shard->id && engine.catalog.volumes.at(open.volume).created > shard->hce;
    };
    return Plan{
        {.kind = Command::Kind::abort, .shard = shard->id, .epoch = shard->staging}, goes, true};
  }
  return Plan{{.kind = Command::Kind::lease,
               .shard = shard->id,
               .nonce = request.goal,
               .lease = id,
               .text = is_leased ? shard->lease->resume_token : ""}};
}

/// Carries out a holder's plan, which need not name the shard or the lease.
Task<Result<>> execute_as_holder(Engine& engine, Actor actor, LeaseId lease, std::string name,
                                 std::function<Result<Plan>(const Shard&)> make_plan) {
  const std::function stamped = [&]() -> Result<Plan> {
    const Result<const Shard*> shard = leased_shard(engine.catalog, name, lease);
    VARVE_TRY(shard);
    Result<Plan> plan = make_plan(**shard);
    VARVE_TRY(plan);
    plan->command.shard = (*shard)->id;
    plan->command.lease = lease;
    return plan;
  };
  co_return co_await carry_out(engine, actor, stamped);
}

}  // namespace

Task<Result<>> Leases::check_unchanged(std::string shard) const {
  const Shard* found = live_shard(engine_.catalog, shard);
  if (found == nullptr || found->lease) co_return Result<>();
  if (found->staging != next(found->hce) || !found->intent_logs().empty() ||
      (found->hce != Epoch{} && found->last_change > found->hce)) {
    co_return changed_locally(shard);
  }
  std::vector<VolumeId> uncommitted;
  for (const Volume* volume : found->live_volumes()) {
    if (volume->created > found->hce) uncommitted.push_back(volume->id);
  }
  const std::uint64_t revision = revision_of(found);
  for (const VolumeId id : uncommitted) {
    Result<> verdict = co_await check_holds_nothing(engine_, id, shard);
    if (verdict) continue;
    if (revision_of(live_shard(engine_.catalog, shard)) == revision) co_return verdict;
    co_return fail(Errc::busy, "{} is being changed; try again later", quote(shard));
  }
  co_return Result<>();
}

Task<Result<LeaseGrant>> Leases::take(LeaseRequest request) const {
  const std::string& name = request.volume.shard;
  const LeaseId id{engine_.executor.random() | 1U};
  for (bool is_taken = false; !is_taken;) {
    const std::uint64_t revision = revision_of(live_shard(engine_.catalog, name));
    const Result<> unchanged = co_await check_unchanged(name);
    if (!unchanged) co_return co_await durable_refusal(engine_, unchanged.error());
    const std::function plan = [&] { return plan_take(engine_, request, id, revision); };
    const Result<Command> done = co_await execute(engine_, actor_, plan);
    VARVE_CO_TRY(done);
    is_taken = done->lease == id;
  }
  const Result<const Shard*> shard = leased_shard(engine_.catalog, name, id);
  if (!shard) co_return co_await durable_refusal(engine_, shard.error());
  LeaseGrant grant{.id = id, .resume_token = (*shard)->lease.value_or(EpochLease{}).resume_token};
  for (const Volume* volume : (*shard)->live_volumes()) grant.volumes.push_back(volume->name);
  co_return grant;
}

Task<Result<>> Leases::shape(LeaseId lease, CreateOptions volume) const {
  const auto existing = [&]() -> const Volume* {
    const Result<Volume*> found = find_volume(engine_.catalog, volume.name);
    return found && (*found)->shard->name == volume.shard ? *found : nullptr;
  };
  // A volume that is about to get another's contents must first stop passing for a copy of its own.
  const Lineage unknown{lineage_of_name(volume.name)};
  if (const Volume* now = existing();
      now != nullptr && now->lineage.id != volume.lineage.id && now->lineage != unknown) {
    const std::function forget = [&, id = now->id](const Shard& /*shard*/) -> Result<Plan> {
      return Plan{{.kind = Command::Kind::rename,
                   .volume = id,
                   .name = volume.name,
                   .shard_name = volume.shard,
                   .lineage = unknown}};
    };
    VARVE_CO_TRY(co_await execute_as_holder(engine_, actor_, lease, volume.shard, forget));
  }
  const bool is_holder = leased_shard(engine_.catalog, volume.shard, lease).has_value();
  if (const Volume* now = existing();
      is_holder && now != nullptr && now->size() == volume.size_bytes) {
    co_return co_await durable_reply(engine_, Result<>());
  }
  const std::function plan = [&](const Shard& /*shard*/) -> Result<Plan> {
    const Volume* now = existing();
    if (now == nullptr) return plan_create(engine_.catalog, volume);
    return Plan{
        {.kind = Command::Kind::resize, .volume = now->id, .size_bytes = volume.size_bytes}};
  };
  co_return co_await execute_as_holder(engine_, actor_, lease, volume.shard, plan);
}

Task<Result<>> Leases::remove(LeaseId lease, std::string volume) const {
  const Result<Volume*> found = find_volume(engine_.catalog, volume);
  if (!found) co_return co_await durable_refusal(engine_, found.error());
  const std::function plan = [id = (*found)->id](const Shard& /*shard*/) -> Result<Plan> {
    return Plan{{.kind = Command::Kind::remove, .volume = id}};
  };
  co_return co_await execute_as_holder(engine_, actor_, lease, (*found)->shard->name, plan);
}

Task<Result<>> Leases::save_token(LeaseId lease, std::string shard,
                                  std::string resume_token) const {
  return execute_as_holder(engine_, actor_, lease, std::move(shard),
                           [resume_token = std::move(resume_token)](const Shard& leased) {
                             return Plan{{.kind = Command::Kind::lease,
                                          .nonce = leased.lease.value().goal,
                                          .text = resume_token}};
                           });
}

Task<Result<>> Leases::commit(LeaseId lease, std::string shard, SnapshotInfo snapshot) const {
  return execute_as_holder(
      engine_, actor_, lease, std::move(shard),
      [snapshot = std::move(snapshot)](const Shard& leased) {
        const auto goes = [leaving = leased.lease.value().leaving](const Attachment& open) {
          return open.kind != Attachment::Kind::snapshot && leaving.contains(open.volume);
        };
        return Plan{{.kind = Command::Kind::commit,
                     .epoch = snapshot.epoch,
                     .name = snapshot.label,
                     .time = snapshot.time,
                     .nonce = snapshot.nonce},
                    goes,
                    true};
      });
}

}  // namespace varve
