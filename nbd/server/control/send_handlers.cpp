#include "nbd/protocol/control/send_messages.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/server/control/handlers.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

constexpr std::size_t kHistoryPageSnapshots = 2000;
constexpr std::size_t kDeltaPageRuns = 4096;
constexpr std::chrono::seconds kLongestAwait{1};

ExportName exact_snapshot(const std::string& volume, Epoch epoch, std::uint64_t nonce) {
  return {.name = volume, .kind = ExportName::Kind::snapshot, .epoch = epoch, .nonce = nonce};
}

CreateOptions options_for(const Job& job, const VolumeShape& volume) {
  return {.name = volume.name,
          .size_bytes = volume.size_bytes,
          .shard = volume.shard,
          .settings = volume.settings.inherited(),
          .lineage = volume.lineage.value_or(Lineage{}),
          .origin = volume.origin,
          .may_clone = [&job](const std::string& name) {
            return job.caller.rights.on(name) >= Right::read;
          }};
}

std::uint64_t stamp_of(const std::string& text) {
  return raw(checksum_of(std::as_bytes(std::span(text))));
}

Result<SurveyReply> survey(const Guard& guard, const SurveyRequest& request) {
  const Store& store = guard.store();
  Result<ShardInfo> only = store.shard_summary(request.id.value_or(ShardId{}));
  if (!only || !guard.on_shard(Right::read, only->name)) {
    only = fail(Errc::not_found, "no shard was named");
    if (!request.name.empty()) {
      VARVE_TRY(guard.on_shard(Right::read, request.name));
      only = store.shard_summary(request.name);
      VARVE_TRY(only);
    }
  }
  SurveyReply reply{.store = store.info().id};
  std::map<std::string, SurveyedShard> shards;
  for (const VolumeInfo& volume : store.volumes()) {
    if (!guard.on_shard(Right::read, volume.name)) continue;
    if (volume.lineage.renamed_in != Epoch{}) {
      reply.renames += stamp_of(fmt::format("{} {}", volume.lineage.id, volume.name));
    }
    if (only && volume.shard != only->name) continue;
    const auto [entry, is_new] = shards.try_emplace(volume.shard);
    if (is_new) {
      const ShardInfo shard = store.shard_summary(volume.name).value_or(ShardInfo{});
      entry->second = {shard.id, shard.name, shard.nonce};
    }
    if (!volume.origin.empty() && guard.sees(volume.origin_shard))
      entry->second.origins.push_back(volume.origin_shard);
  }
  if (only && shards.empty()) shards[only->name] = {only->id, only->name, only->nonce};
  for (auto& [name, shard] : shards) reply.shards.push_back(std::move(shard));
  reply.stamp = stamp_of(encode_reply(reply));
  return reply;
}

Answer<> without_fields(Task<Result<>> command) {
  VARVE_CO_TRY(co_await command);
  co_return NoFields{};
}

Answer<HistoryReply> handle_history(Job& job, const HistoryRequest& request) {
  const std::string& name = request.name;
  if (request.destination) VARVE_CO_TRY(co_await job.store.leases().check_unchanged(name));
  const Result<ShardInfo> shard = job.store.shard(name);
  if (!shard && request.destination)
    co_return HistoryReply{.store = job.store.info().id, .shard = name, .has_lineages = true};
  VARVE_CO_TRY(shard);
  // A commit shows before it is durable, and a crash must not take back what a send builds on.
  std::ignore = co_await job.store.flush(name, std::nullopt);
  HistoryReply reply{.store = job.store.info().id, .shard = shard->name, .has_lineages = true};
  for (const SnapshotInfo& snapshot : shard->snapshots) {
    if (snapshot.epoch < std::min(request.from, shard->hce)) continue;
    if (reply.snapshots.size() == kHistoryPageSnapshots) {
      reply.next = snapshot.epoch;
      break;
    }
    reply.snapshots.push_back(snapshot);
  }
  co_return reply;
}

Answer<AwaitReply> handle_await(Job& job, const AwaitRequest& request) {
  // A store that was not started cannot change.
  const bool may_wait = job.options.await_idle_timeout != Duration{};
  const Instant deadline = job.executor.now() + (may_wait ? kLongestAwait : Duration{});
  while (true) {
    const Result<ShardInfo> shard = job.store.shard_summary(request.name);
    VARVE_CO_TRY(shard);
    const std::uint64_t nonce = shard->nonce;
    if (nonce != request.nonce || job.executor.now() >= deadline || job.caller.is_gone()) {
      co_return AwaitReply{shard->name, nonce, may_wait};
    }
    co_await job.store.commanded().wait_until(deadline);
  }
}

Answer<SurveyReply> handle_survey(Job& job, const SurveyRequest& request) {
  const bool may_wait = job.options.await_idle_timeout != Duration{};
  const Instant deadline = job.executor.now() + (may_wait ? kLongestAwait : Duration{});
  while (true) {
    Result<SurveyReply> reply = survey(job.guard(), request);
    VARVE_CO_TRY(reply);
    reply->waited = may_wait;
    if (reply->stamp != request.stamp) co_return reply;
    reply->shards.clear();
    if (job.executor.now() >= deadline || job.caller.is_gone()) co_return reply;
    co_await job.store.commanded().wait_until(deadline);
  }
}

Answer<LineagesReply> handle_lineages(Job& job, const LineagesRequest& /*request*/) {
  LineagesReply reply;
  for (const VolumeInfo& volume : job.store.volumes()) {
    reply.volumes.push_back({volume.name, volume.shard, volume.lineage});
  }
  co_return reply;
}

Answer<> handle_follow(Job& job, const FollowRequest& request) {
  const auto& [name, shard, lineage] = request.original;
  const CreateOptions original{.name = name, .shard = shard, .lineage = lineage};
  Task<Result<>> command = job.store.follow(request.volume, original);
  VARVE_CO_TRY(co_await job.scheduler.apply(request.volume, std::move(command), Thinning::off));
  job.options.on_rename();
  co_return NoFields{};
}

Answer<> handle_rewind(Job& job, const RewindRequest& request) {
  Task<Result<>> command = job.store.rewind(
      exact_snapshot(request.name, request.epoch, request.nonce), request.hce_nonce);
  return without_fields(job.scheduler.apply(request.name, std::move(command), Thinning::off));
}

Answer<MembersReply> handle_members(Job& job, const MembersRequest& request) {
  const Result<std::vector<VolumeInfo>> volumes = job.store.volumes_at(request.snapshot);
  VARVE_CO_TRY(volumes);
  MembersReply reply;
  std::vector<std::string>& incomplete = reply.incomplete.emplace();
  for (const VolumeInfo& volume : *volumes) {
    reply.volumes.push_back({volume.name, volume.shard, volume.size_bytes,
                             volume.settings.inherited(), volume.lineage, volume.origin_snapshot});
    if (volume.is_incomplete) incomplete.push_back(volume.name);
  }
  co_return reply;
}

/// Where neither the origin nor the base helps, all of the volume counts, holes too.
Answer<RunList> find_delta(Job& job, Disk& disk, const DeltaRequest& request) {
  if (request.origin) {
    const Range rest = between(request.offset, disk.size());
    const Result<std::optional<RunList>> own =
        co_await disk.changes_from_origin(*request.origin, rest, kDeltaPageRuns);
    VARVE_CO_TRY(own);
    if (const std::optional<RunList>& runs = *own) co_return *runs;
  }
  const ExportName from = exact_snapshot(request.name, request.base_epoch, request.base_nonce);
  const Result<std::unique_ptr<Disk>> base = job.store.attach(from);
  // When the base was sent, this name may have been another volume's.
  const Epoch renamed_in =
      job.store.volume(disk.volume()).value_or(VolumeInfo{}).lineage.renamed_in;
  const bool has_base = base && !request.origin &&
                        (request.same_lineage || renamed_in <= from.epoch) &&
                        disk.hold_snapshot_of(**base);
  const std::uint64_t shared_bytes = has_base ? std::min((*base)->size(), disk.size()) : 0;
  const bool is_shared = request.offset < shared_bytes;
  const Range rest = between(request.offset, is_shared ? shared_bytes : disk.size());
  Task<Result<RunList>> search = is_shared ? disk.changes(from.epoch, rest, kDeltaPageRuns)
                                           : disk.allocation(rest, kDeltaPageRuns);
  co_return co_await search;
}

Answer<DeltaReply> handle_delta(Job& job, const DeltaRequest& request) {
  const ExportName to = exact_snapshot(request.name, request.epoch, request.nonce);
  const Result<std::unique_ptr<Disk>> attached = job.store.attach(to);
  if (!attached) co_return failure_of(attached);
  Disk& disk = **attached;

  const Result<RunList> page = co_await find_delta(job, disk, request);
  VARVE_CO_TRY(page);
  DeltaReply reply{.end = page->end};
  for (const Run& run : page->runs) (run.zero ? reply.holes : reply.data).push_back(run.range);
  co_return reply;
}

Answer<> handle_hold(Job& job, const HoldRequest& request) {
  const auto& [name, key, epoch] = request;
  // One who may only read must not move the holds of others.
  const std::string own_key =
      job.guard().on_shard(Right::manage, name)
          ? std::string(key)
          : fmt::format("{} by {:08x}", key,
                        raw(checksum_of(wire::bytes_of(job.caller.actor.user))) >> 32U);
  return without_fields(
      job.scheduler.apply(name, job.store.note(name, own_key, {.snapshot = epoch})));
}

Answer<LeaseTakeReply> handle_lease_take(Job& job, const LeaseTakeRequest& request) {
  const LeaseRequest wanted{options_for(job, request.first_volume), request.base, request.goal};
  const Leases leases = job.store.leases();
  const Result<LeaseGrant> grant = co_await leases.take(wanted);
  VARVE_CO_TRY(grant);
  co_return LeaseTakeReply{grant->id, grant->resume_token, grant->volumes};
}

Answer<LeaseShapeReply> handle_lease_shape(Job& job, const LeaseShapeRequest& request) {
  const CreateOptions volume = options_for(job, request.volume);
  const Leases leases = job.store.leases();
  VARVE_CO_TRY(co_await leases.shape(request.lease, volume));
  const VolumeInfo made = job.store.volume(volume.name).value_or(VolumeInfo{});
  co_return LeaseShapeReply{volume.origin && !made.is_committed &&
                            made.origin_snapshot == volume.origin &&
                            made.lineage.id == volume.lineage.id};
}

Answer<> handle_lease_remove(Job& job, const LeaseRemoveRequest& request) {
  const Leases leases = job.store.leases();
  co_return co_await without_fields(leases.remove(request.lease, request.name));
}

Answer<> handle_lease_remember(Job& job, const LeaseRememberRequest& request) {
  const Leases leases = job.store.leases();
  co_return co_await without_fields(leases.save_token(request.lease, request.shard, request.memo));
}

Answer<> handle_lease_commit(Job& job, const LeaseCommitRequest& request) {
  const SnapshotInfo snapshot{request.epoch, request.label, request.time, request.nonce};
  const Leases leases = job.store.leases();
  Task<Result<>> command = leases.commit(request.lease, request.shard, snapshot);
  co_return co_await without_fields(job.scheduler.apply(request.shard, std::move(command)));
}

}  // namespace

std::vector<Handler> send_handlers() {
  return {handle_history,        handle_await,        handle_members,     handle_delta,
          handle_hold,           handle_lease_take,   handle_lease_shape, handle_lease_remove,
          handle_lease_remember, handle_lease_commit, handle_survey,      handle_lineages,
          handle_follow,         handle_rewind};
}

}  // namespace varve
