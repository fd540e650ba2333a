// What `varve send` asks of its two stores. Nonces and leases are plain 64-bit numbers.

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/value_names.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

constexpr std::size_t kHistoryPageSnapshots = 2000;
constexpr std::size_t kDeltaPageRuns = 4096;
constexpr std::chrono::seconds kLongestAwait{1};

ExportName exact_snapshot(const std::string& volume, std::uint64_t epoch, std::uint64_t nonce) {
  return {
      .name = volume, .kind = ExportName::Kind::snapshot, .epoch = Epoch{epoch}, .nonce = nonce};
}

CreateOptions take_volume(Request& request) {
  const Packing packing = request.compression("compress").value_or(Packing{});
  return {.name = request.name("name"),
          .size_bytes = request.number("size_bytes"),
          .shard = request.name("shard"),
          .settings =
              Settings(kCompress, {packing.mode, packing.level})
                  .set(kMinSaving,
                       request.saving("min_saving_percent").value_or(packing.min_saving_percent))};
}

Reply empty_reply(Task<Result<>> command) {
  VARVE_CO_TRY(co_await command);
  co_return Json::object();
}

Json describe_history(const ShardInfo& shard, Epoch from) {
  Json reply = {{"shard", shard.name}, {"snapshots", Json::array()}};
  Json& snapshots = reply["snapshots"];
  for (const SnapshotInfo& snapshot : shard.snapshots) {
    if (snapshot.epoch < std::min(from, shard.hce)) continue;
    if (snapshots.size() == kHistoryPageSnapshots) {
      reply["next"] = snapshot.epoch;
      break;
    }
    snapshots.push_back(Json::array({snapshot.epoch, snapshot.nonce,
                                     snapshot.time.time_since_epoch().count(), snapshot.label}));
  }
  return reply;
}

}  // namespace

Reply handle_history(Job& job) {
  const std::string name = job.request.name("name");
  const Epoch from{job.request.number("from")};
  const bool is_destination = job.request.flag("destination");
  VARVE_CO_TRY(job.request.finish());
  if (is_destination) VARVE_CO_TRY(co_await job.store.leases().check_unchanged(name));
  const Result<ShardInfo> shard = job.store.shard(name);
  if (!is_destination) VARVE_CO_TRY(shard);
  // A commit shows before it is durable, and a crash must not take back what a send builds on.
  if (shard) std::ignore = co_await job.store.flush(name, std::nullopt);
  Json reply = describe_history(shard.value_or(ShardInfo{.name = name}), from);
  reply["store"] = job.store.info().id;
  co_return reply;
}

Reply handle_await(Job& job) {
  const std::string name = job.request.name("name");
  const std::uint64_t known = job.request.number("nonce");
  VARVE_CO_TRY(job.request.finish());
  // A store that was not started cannot change.
  const bool may_wait = job.options.await_idle_timeout != Duration{};
  const Instant deadline = job.executor.now() + (may_wait ? kLongestAwait : Duration{});
  while (true) {
    const Result<ShardInfo> shard = job.store.shard(name);
    VARVE_CO_TRY(shard);
    Json reply;
    reply["shard"] = shard->name;
    reply["nonce"] = shard->snapshots.empty() ? 0 : shard->snapshots.back().nonce;
    reply["waited"] = may_wait;
    if (reply["nonce"] != known || job.executor.now() >= deadline || job.caller.is_gone()) {
      co_return reply;
    }
    co_await job.store.commanded().wait_until(deadline);
  }
}

Reply handle_members(Job& job) {
  const ExportName snapshot = job.request.snapshot("snapshot");
  VARVE_CO_TRY(job.request.finish());
  const Result<std::vector<VolumeInfo>> volumes = job.store.volumes_at(snapshot);
  VARVE_CO_TRY(volumes);
  Json reply;
  for (const VolumeInfo& volume : *volumes) {
    const Json described = describe(volume);
    Json& member = reply["volumes"].emplace_back();
    for (const char* field : {"name", "shard", "size_bytes", "compress", "min_saving_percent"}) {
      member[field] = described.at(field);
    }
  }
  co_return reply;
}

Reply handle_delta(Job& job) {
  Request& request = job.request;
  const std::string volume = request.name("name");
  const ExportName to = exact_snapshot(volume, request.number("epoch"), request.number("nonce"));
  const ExportName from =
      exact_snapshot(volume, request.number("base_epoch"), request.number("base_nonce"));
  const std::uint64_t offset = request.number("offset");
  VARVE_CO_TRY(request.finish());
  const Result<std::unique_ptr<Disk>> attached = job.store.attach(to);
  if (!attached) co_return failure_of(attached);
  Disk& disk = **attached;

  // Where the base does not have this very volume, all of it counts, holes too.
  const Result<std::unique_ptr<Disk>> base = job.store.attach(from);
  const std::uint64_t shared_bytes =
      base && disk.hold_snapshot_of(**base) ? std::min((*base)->size(), disk.size()) : 0;
  const bool is_shared = offset < shared_bytes;
  const Range rest{offset, std::max(is_shared ? shared_bytes : disk.size(), offset) - offset};
  Task<Result<RunList>> search = is_shared ? disk.changes(from.epoch, rest, kDeltaPageRuns)
                                           : disk.allocation(rest, kDeltaPageRuns);
  const Result<RunList> page = co_await search;
  VARVE_CO_TRY(page);
  Json reply = {{"end", page->end}, {"data", Json::array()}, {"holes", Json::array()}};
  for (const Run& run : page->runs) {
    reply[run.zero ? "holes" : "data"].push_back(Json::array({run.range.offset, run.range.length}));
  }
  co_return reply;
}

Reply handle_hold(Job& job) {
  const std::string name = job.request.name("name");
  const std::string key = job.request.name("key");
  const Note note{.snapshot = Epoch{job.request.number("epoch")}};
  VARVE_CO_TRY(job.request.finish());
  co_return co_await empty_reply(job.scheduler.apply(name, job.store.note(name, key, note)));
}

Reply handle_lease_take(Job& job) {
  const LeaseRequest wanted{take_volume(job.request), job.request.number("base"),
                            job.request.number("goal")};
  VARVE_CO_TRY(job.request.finish());
  const Leases leases = job.store.leases();
  const Result<LeaseGrant> grant = co_await leases.take(wanted);
  VARVE_CO_TRY(grant);
  Json reply = {
      {"lease", raw(grant->id)}, {"memo", grant->resume_token}, {"volumes", grant->volumes}};
  co_return reply;
}

Reply handle_lease_shape(Job& job) {
  const LeaseId lease{job.request.number("lease")};
  const CreateOptions volume = take_volume(job.request);
  VARVE_CO_TRY(job.request.finish());
  const Leases leases = job.store.leases();
  co_return co_await empty_reply(leases.shape(lease, volume));
}

Reply handle_lease_remove(Job& job) {
  const LeaseId lease{job.request.number("lease")};
  const std::string volume = job.request.name("name");
  VARVE_CO_TRY(job.request.finish());
  const Leases leases = job.store.leases();
  co_return co_await empty_reply(leases.remove(lease, volume));
}

Reply handle_lease_remember(Job& job) {
  const LeaseId lease{job.request.number("lease")};
  const std::string shard = job.request.name("shard");
  const std::string resume_token = job.request.text("memo");
  VARVE_CO_TRY(job.request.finish());
  const Leases leases = job.store.leases();
  co_return co_await empty_reply(leases.save_token(lease, shard, resume_token));
}

Reply handle_lease_commit(Job& job) {
  Request& request = job.request;
  const LeaseId lease{request.number("lease")};
  const std::string shard = request.name("shard");
  const SnapshotInfo snapshot{.epoch = Epoch{request.number("epoch")},
                              .label = request.label("label"),
                              .time = request.time("time"),
                              .nonce = request.number("nonce")};
  VARVE_CO_TRY(request.finish());
  const Leases leases = job.store.leases();
  co_return co_await empty_reply(job.scheduler.apply(shard, leases.commit(lease, shard, snapshot)));
}

}  // namespace varve
