#include <set>

#include "iouring/small_file.h"
#include "nbd/protocol/control/query_messages.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

// These bound the memory of one reply.
constexpr std::size_t kSnapshotsPerPage = 2000;
constexpr std::size_t kExtentsPerPage = 4096;
constexpr std::size_t kJournalEntriesPerPage = 2000;
/// Scripts and other commands call `list` often, so it waits less than `stat` for exact figures.
constexpr Duration kLongestListWait = std::chrono::seconds(2);

/// Some volumes by name, or else all of them.
using VolumeFilter = std::optional<std::set<std::string>>;

bool is_volume_of(const ShardInfo& shard, const std::string& name) {
  return std::ranges::find(shard.volumes, name) != shard.volumes.end();
}

/// The one volume that `name` is, or else all those of the shard.
VolumeFilter volumes_named(const Store& store, const std::string& name) {
  const ShardInfo shard = store.shard_summary(name).value_or(ShardInfo{});
  if (is_volume_of(shard, name)) return std::set{name};
  return std::set(shard.volumes.begin(), shard.volumes.end());
}

/// Empty for a remote peer, or one that this process cannot see.
std::string program_name(const Peer& peer) {
  return peer.credentials ? printable(program_of(peer.credentials->pid)) : "";
}

bool is_client_of(const ClientInfo& client, const VolumeFilter& volumes) {
  return !volumes || volumes->contains(client.opened.name);
}

std::vector<ClientEntry> clients_of(const Job& job, const VolumeFilter& volumes) {
  const Activity activity = job.options.activity ? job.options.activity() : Activity();
  std::vector<ClientEntry> entries;
  std::map<std::pair<std::string, std::string>, std::size_t> positions;
  for (const ClientInfo& client : activity.clients) {
    if (!is_client_of(client, volumes)) continue;
    const std::string name = to_string(client.opened);
    const auto [place, is_new] = positions.try_emplace({client.peer.name, name}, entries.size());
    if (is_new) {
      entries.push_back({name, client.peer.name, program_name(client.peer), iso_time(client.since),
                         client.peer.is_authenticated});
    }
    ++entries[place->second].count;
  }
  return entries;
}

EpochUsage usage_at(const std::vector<EpochUsage>& usages, Epoch epoch) {
  const auto found = std::ranges::lower_bound(usages, epoch, {}, &EpochUsage::epoch);
  return found != usages.end() && found->epoch == epoch ? *found : EpochUsage{.epoch = epoch};
}

EpochEntry snapshot_entry(const SnapshotInfo& snapshot, const UsageReport& report) {
  const EpochUsage usage = usage_at(report.snapshots, snapshot.epoch);
  return {snapshot.epoch,   usage.usage,        snapshot.label,        iso_time(snapshot.time),
          snapshot.is_held, usage.unique_bytes, snapshot.is_protected, usage.clones};
}

ExportStat summary_of(const Job& job, const std::string& name, const ShardInfo& shard,
                      const std::vector<VolumeInfo>& volumes) {
  ExportStat summary{.name = name,
                     .epochs = epochs_of(shard),
                     .reclaiming = job.store.info().reclaiming,
                     .connections = clients_of(job, volumes_named(job.store, name))};
  const bool is_volume = is_volume_of(shard, name);
  for (const VolumeInfo& volume : volumes) {
    if (is_volume ? volume.name != name : volume.shard != shard.name) continue;
    summary.volumes.push_back(volume);
    if (is_volume) summary.size_bytes = volume.size_bytes;
  }
  return summary;
}

TimelineStat timeline_of(const Job& job, const ExportName& name, const ShardInfo& shard,
                         const UsageReport& report, Epoch from) {
  TimelineStat timeline{.summary = summary_of(job, name.name, shard, job.store.volumes()),
                        .staging_usage = report.staging,
                        .settings = all_settings_of(Setting::Scope::shard, shard.settings),
                        .changed = shard.changed,
                        .receiving = shard.is_leased,
                        .unfinished_group_epoch = shard.round_epoch};
  for (const Epoch epoch : shard.intent_logs) {
    timeline.intent_log_usage.push_back({epoch, usage_at(report.intent_logs, epoch).usage});
  }
  for (const SnapshotInfo& snapshot : shard.snapshots) {
    if (snapshot.epoch < from) continue;
    if (timeline.snapshots.size() == kSnapshotsPerPage) {
      timeline.next = StatRequest{name, snapshot.epoch};
      break;
    }
    timeline.snapshots.push_back(snapshot_entry(snapshot, report));
  }
  return timeline;
}

Result<EpochStat> epoch_stat_of(const Job& job, const ExportName& name, const ShardInfo& shard,
                                const UsageReport& report) {
  const Result<Epoch> epoch = job.store.epoch_of(name);
  VARVE_TRY(epoch);
  if (name.kind == ExportName::Kind::future) {
    const Usage usage =
        *epoch == shard.staging ? report.staging : usage_at(report.intent_logs, *epoch).usage;
    return EpochStat{summary_of(job, name.name, shard, job.store.volumes()), {*epoch, usage}};
  }
  const Result<std::vector<VolumeInfo>> volumes = job.store.volumes_at(name);
  VARVE_TRY(volumes);
  const auto snapshot = std::ranges::find(shard.snapshots, *epoch, &SnapshotInfo::epoch);
  if (snapshot == shard.snapshots.end()) {
    return fail(Errc::not_found, "there is no snapshot {}", quote(to_string(name)));
  }
  return EpochStat{summary_of(job, name.name, shard, *volumes), snapshot_entry(*snapshot, report)};
}

/// Replaces a label or `hce` by the number, which stays the same from page to page.
Result<> pin(const Store& store, ExportName& name) {
  if (name.kind == ExportName::Kind::staging || name.kind == ExportName::Kind::future) return {};
  const Result<Epoch> epoch = store.epoch_of(name);
  VARVE_TRY(epoch);
  name = ExportName{.name = name.name, .kind = ExportName::Kind::snapshot, .epoch = *epoch};
  return {};
}

Task<> await_exact_figures(Job& job, Duration timeout) {
  // A store that cannot become idle is one that people need to look at most of all.
  if (timeout != Duration{} && !job.store.is_idle())
    std::ignore = co_await job.store.await_idle(timeout);
}

Answer<ListReply> handle_list(Job& job, const ListRequest& /*request*/) {
  co_await await_exact_figures(job, std::min(job.options.await_idle_timeout, kLongestListWait));
  std::vector<ListedVolume> volumes;
  std::map<std::string, ListedVolume> by_shard;
  for (const VolumeInfo& volume : job.store.volumes()) {
    if (!by_shard.contains(volume.shard)) {
      const Result<ShardInfo> shard = job.store.shard(volume.name);
      VARVE_CO_TRY(shard);
      by_shard[volume.shard] = {{}, shard->hce, shard->staging, shard->snapshots.size()};
    }
    volumes.emplace_back(by_shard[volume.shard]).volume = volume;
  }
  for (ListedVolume& listed : volumes) co_await measure(job, {&listed.volume, 1});
  const std::vector<PinnedSpace> pinned = co_await job.store.pinned_space();
  const StoreInfo store = job.store.info();
  co_return ListReply{
      std::move(volumes),  store.size_bytes,  store.used_bytes,       store.free_bytes,
      clients_of(job, {}), store.index_bytes, total_bytes_of(pinned), pinned,
      store.reserved_bytes};
}

Answer<StatReply> handle_stat(Job& job, const StatRequest& request) {
  const std::optional<ExportName>& name = request.name;
  if (name) VARVE_CO_TRY(job.store.epoch_of(*name));
  if (!request.from) co_await await_exact_figures(job, job.options.await_idle_timeout);
  if (!name) {
    const std::vector<PinnedSpace> pinned = co_await job.store.pinned_space();
    co_return StoreStat{job.store.info(), job.store.volumes().size(), clients_of(job, {}),
                        total_bytes_of(pinned)};
  }
  const Result<UsageReport> report = co_await job.store.usage(name->name);
  VARVE_CO_TRY(report);
  const Result<ShardInfo> shard = job.store.shard(name->name);
  VARVE_CO_TRY(shard);
  if (name->kind != ExportName::Kind::staging) {
    Result<EpochStat> one = epoch_stat_of(job, *name, *shard, *report);
    if (one) co_await measure(job, one->summary.volumes);
    co_return one;
  }
  TimelineStat timeline = timeline_of(job, *name, *shard, *report, request.from.value_or(Epoch{}));
  co_await measure(job, timeline.summary.volumes);
  co_return timeline;
}

Answer<JournalReply> handle_journal(Job& job, const JournalRequest& request) {
  const Result<std::vector<JournalEntry>> entries =
      co_await job.store.journal(request.name, request.from.value_or(0), kJournalEntriesPerPage);
  VARVE_CO_TRY(entries);
  JournalReply reply;
  const Guard guard = job.guard();
  for (const JournalEntry& entry : *entries) {
    const auto is_seen = [&](const std::string& name) { return guard.sees(name); };
    if (entry.names.empty() ? !guard.on_store() : !std::ranges::all_of(entry.names, is_seen))
      continue;
    reply.entries.push_back(
        {iso_time(entry.time), entry.actor.user, entry.command, entry.actor.is_routine});
  }
  if (entries->size() == kJournalEntriesPerPage) {
    reply.next = JournalRequest{request.name, entries->back().number + 1};
  }
  co_return reply;
}

Answer<TrafficReply> handle_traffic(Job& job, const TrafficRequest& request) {
  if (!job.options.activity) {
    co_return fail(
        Errc::not_found,
        "no server has the store open, so there are no rates to show; leave out --watch");
  }
  const Activity activity = job.options.activity();
  ByOperation<RequestTotals> totals = activity.traffic->totals();
  VolumeFilter volumes;
  if (request.name) {
    VARVE_CO_TRY(job.store.epoch_of(*request.name));
    volumes = volumes_named(job.store, request.name->name);
    totals = {};
    for (const std::string& volume : *volumes) {
      const ByOperation<RequestTotals> more =
          activity.traffic->of(job.store.volume(volume).value_or(VolumeInfo{}).id).totals;
      for (std::size_t i = 0; i < totals.size(); ++i) totals[i] += more[i];
    }
  }
  TrafficReply reply{job.store.info()};
  for (std::size_t i = 0; i < totals.size(); ++i) {
    reply.operations[kOperationNames[i]] = {totals[i].requests, totals[i].errors, totals[i].bytes,
                                            static_cast<std::uint64_t>(totals[i].time.count())};
  }
  for (const ClientInfo& client : activity.clients) {
    if (is_client_of(client, volumes)) ++reply.connection_count;
  }
  co_return reply;
}

Answer<DiffReply> handle_diff(Job& job, const DiffRequest& request) {
  SnapshotName from = request.from;
  ExportName to = request.to;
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

  const Range rest = between(request.offset.value_or(0), disk.size());
  Result<RunList> page = RunList{.end = disk.size()};
  if (rest.length > 0) page = co_await disk.changes(from.epoch, rest, kExtentsPerPage);
  VARVE_CO_TRY(page);
  DiffReply reply{to_string(from), to_string(to), disk.size(), page->runs};
  if (page->end < disk.size()) reply.next = DiffRequest{from, to, page->end};
  co_return reply;
}

}  // namespace

Task<> measure(Job& job, std::span<VolumeInfo> volumes) {
  co_await job.store.measure(volumes);
  if (!job.options.traffic) co_return;
  for (VolumeInfo& volume : volumes) {
    volume.load = job.options.traffic().of(volume.id).throttle.load_at(job.executor.now());
  }
}

std::vector<Handler> query_handlers() {
  return {handle_list, handle_stat, handle_journal, handle_traffic, handle_diff};
}

}  // namespace varve
