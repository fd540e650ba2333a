#include <algorithm>
#include <map>

#include "nbd/protocol/control/descriptions.h"
#include "nbd/server/control/clients.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

// These bound the memory of one reply.
constexpr std::size_t kSnapshotsPerPage = 2000;
constexpr std::size_t kExtentsPerPage = 4096;

EpochUsage usage_at(const std::vector<EpochUsage>& usages, Epoch epoch) {
  const auto found = std::ranges::lower_bound(usages, epoch, {}, &EpochUsage::epoch);
  return found != usages.end() && found->epoch == epoch ? *found : EpochUsage{.epoch = epoch};
}

Json describe_snapshot(const SnapshotInfo& snapshot, const UsageReport& report) {
  const EpochUsage usage = usage_at(report.snapshots, snapshot.epoch);
  Json described = describe(snapshot);
  described.update(describe(usage.usage));
  described["held"] = snapshot.is_held;
  described["unique_bytes"] = usage.unique_bytes;
  return described;
}

Json describe_intent_log(Epoch epoch, const UsageReport& report) {
  Json described = describe(usage_at(report.intent_logs, epoch).usage);
  described["epoch"] = epoch;
  return described;
}

bool is_volume_of(const ShardInfo& shard, const std::string& name) {
  return std::ranges::find(shard.volumes, name) != shard.volumes.end();
}

/// Adds the one volume that `name` is, or else all of the shard.
void add_volumes(Json& reply, const std::string& name, const ShardInfo& shard,
                 const std::vector<VolumeInfo>& volumes) {
  const bool is_volume = is_volume_of(shard, name);
  reply["volumes"] = Json::array();
  for (const VolumeInfo& volume : volumes) {
    if (is_volume ? volume.name != name : volume.shard != shard.name) continue;
    reply["volumes"].push_back(describe(volume));
    if (is_volume) reply["size_bytes"] = volume.size_bytes;
  }
}

void add_timeline(Json& reply, const ShardInfo& shard, const UsageReport& report, Epoch from) {
  reply.update(describe(report.staging));
  reply.update(describe(shard.settings));
  reply["changed"] = shard.changed;
  reply["unfinished_group_epoch"] = shard.round_epoch;
  reply["receiving"] = shard.is_leased;
  reply["intent_log_usage"] = Json::array();
  for (const Epoch epoch : shard.intent_logs) {
    reply["intent_log_usage"].push_back(describe_intent_log(epoch, report));
  }
  Json snapshots = Json::array();
  for (const SnapshotInfo& snapshot : shard.snapshots) {
    if (snapshot.epoch < from) continue;
    if (snapshots.size() == kSnapshotsPerPage) {
      reply["next"] = {{"command", "stat"}, {"name", reply["name"]}, {"from", snapshot.epoch}};
      break;
    }
    snapshots.push_back(describe_snapshot(snapshot, report));
  }
  reply["snapshots"] = std::move(snapshots);
}

Result<Json> describe_export(const Store& store, const ExportName& name, const UsageReport& report,
                             Epoch from) {
  const Result<ShardInfo> shard = store.shard(name.name);
  VARVE_TRY(shard);
  Json reply = describe(*shard);
  reply["name"] = name.name;
  reply["reclaiming"] = store.info().reclaiming;
  if (name.kind == ExportName::Kind::staging) {
    add_volumes(reply, name.name, *shard, store.volumes());
    add_timeline(reply, *shard, report, from);
    return reply;
  }

  const Result<Epoch> epoch = store.epoch_of(name);
  VARVE_TRY(epoch);
  if (name.kind == ExportName::Kind::future) {
    add_volumes(reply, name.name, *shard, store.volumes());
    reply.update(describe_intent_log(*epoch, report));
    if (*epoch == shard->staging) reply.update(describe(report.staging));
    return reply;
  }

  const Result<std::vector<VolumeInfo>> volumes = store.volumes_at(name);
  VARVE_TRY(volumes);
  const auto snapshot = std::ranges::find(shard->snapshots, *epoch, &SnapshotInfo::epoch);
  if (snapshot == shard->snapshots.end()) {
    return fail(Errc::not_found, "there is no snapshot {}", quote(to_string(name)));
  }
  add_volumes(reply, name.name, *shard, *volumes);
  reply.update(describe_snapshot(*snapshot, report));
  return reply;
}

Json describe_diff(const ExportName& from, const ExportName& to, const RunList& page,
                   std::uint64_t size_bytes) {
  Json reply = {{"from", to_string(from)}, {"to", to_string(to)}, {"size_bytes", size_bytes}};
  if (page.end < size_bytes) {
    reply["next"] = {
        {"command", "diff"}, {"from", reply["from"]}, {"to", reply["to"]}, {"offset", page.end}};
  }
  reply["extents"] = Json::array();
  for (const Run& run : page.runs) reply["extents"].push_back(describe(run));
  return reply;
}

VolumeNames volumes_named(const Store& store, const std::string& name) {
  const ShardInfo shard = store.shard_summary(name).value_or(ShardInfo{});
  if (is_volume_of(shard, name)) return {name};
  return {shard.volumes.begin(), shard.volumes.end()};
}

Json connections_to(const Job& job, const std::optional<VolumeNames>& volumes) {
  return describe_clients(job.options.activity ? job.options.activity() : Activity(), volumes);
}

/// Replaces a label or `hce` by the number, which stays the same from page to page.
Result<> pin(const Store& store, ExportName& name) {
  if (name.kind == ExportName::Kind::staging || name.kind == ExportName::Kind::future) return {};
  const Result<Epoch> epoch = store.epoch_of(name);
  VARVE_TRY(epoch);
  name = ExportName{.name = name.name, .kind = ExportName::Kind::snapshot, .epoch = *epoch};
  return {};
}

}  // namespace

Reply handle_list(Job& job) {
  VARVE_CO_TRY(job.request.finish());
  std::map<std::string, Json> shards;
  Json reply;
  reply["volumes"] = Json::array();
  for (const VolumeInfo& volume : job.store.volumes()) {
    Json& epochs = shards[volume.shard];
    if (epochs.is_null()) {
      const Result<ShardInfo> shard = job.store.shard(volume.name);
      VARVE_CO_TRY(shard);
      epochs["hce"] = shard->hce;
      epochs["staging"] = shard->staging;
      epochs["snapshot_count"] = shard->snapshots.size();
    }
    reply["volumes"].push_back(describe(volume));
    reply["volumes"].back().update(epochs);
  }
  const StoreInfo store = job.store.info();
  reply["size_bytes"] = store.size_bytes;
  reply["used_bytes"] = store.used_bytes;
  reply["free_bytes"] = store.free_bytes;
  reply["connections"] = connections_to(job, std::nullopt);
  co_return reply;
}

Reply handle_stat(Job& job) {
  std::optional<ExportName> name;
  if (job.request.has("name")) name = job.request.export_name("name");
  const std::optional<Epoch> from = job.request.epoch("from");
  VARVE_CO_TRY(job.request.finish());
  if (name) {
    VARVE_CO_TRY(job.store.epoch_of(*name));
  }
  if (!from && job.options.await_idle_timeout != Duration{} && !job.store.is_idle()) {
    // A store that cannot become idle is one that people need to look at most of all.
    std::ignore = co_await job.store.await_idle(job.options.await_idle_timeout);
  }
  if (!name) {
    Json reply = describe(job.store.info());
    reply["volume_count"] = job.store.volumes().size();
    reply["connections"] = connections_to(job, std::nullopt);
    co_return reply;
  }
  const Result<UsageReport> report = co_await job.store.usage(name->name);
  VARVE_CO_TRY(report);
  Result<Json> reply = describe_export(job.store, *name, *report, from.value_or(Epoch{}));
  if (reply) (*reply)["connections"] = connections_to(job, volumes_named(job.store, name->name));
  co_return reply;
}

Reply handle_traffic(Job& job) {
  std::optional<ExportName> name;
  if (job.request.has("name")) name = job.request.export_name("name");
  VARVE_CO_TRY(job.request.finish());
  if (!job.options.activity) {
    co_return fail(Errc::not_found,
                   "no server has the store, so it has no rates; leave out --watch");
  }
  std::optional<VolumeNames> volumes;
  if (name) {
    VARVE_CO_TRY(job.store.epoch_of(*name));
    volumes = volumes_named(job.store, name->name);
  }
  Json reply = describe(job.store.info());
  reply.update(describe_traffic(job.options.activity(), volumes));
  co_return reply;
}

Reply handle_diff(Job& job) {
  ExportName from = job.request.snapshot("from");
  ExportName to = job.request.export_name("to");
  const std::uint64_t offset = job.request.has("offset") ? job.request.number("offset") : 0;
  VARVE_CO_TRY(job.request.finish());
  if (from.name != to.name) {
    co_return fail(Errc::invalid, "{} and {} are different volumes; diff compares epochs of one",
                   quote(from.name), quote(to.name));
  }
  VARVE_CO_TRY(pin(job.store, from));
  VARVE_CO_TRY(pin(job.store, to));
  const Result<std::unique_ptr<Disk>> attached = job.store.attach(to);
  if (!attached) co_return failure_of(attached);
  Disk& disk = **attached;
  VARVE_CO_TRY(disk.hold_snapshot(std::to_string(raw(from.epoch))));

  Result<RunList> page = RunList{.end = disk.size()};
  if (offset < disk.size()) {
    const Range rest{offset, disk.size() - offset};
    page = co_await disk.changes(from.epoch, rest, kExtentsPerPage);
    VARVE_CO_TRY(page);
  }
  co_return describe_diff(from, to, *page, disk.size());
}

}  // namespace varve
