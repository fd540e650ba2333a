#include "nbd/server/metrics/exposition.h"

#include <prometheus/text_serializer.h>

#include <algorithm>
#include <limits>
#include <set>

#include "nbd/protocol/control/field_types.h"
#include "store/api/limits.h"

namespace varve {
namespace {

using prometheus::ClientMetric;
using prometheus::MetricType;
using Labels = std::vector<ClientMetric::Label>;

double seconds_of(Duration time) { return std::chrono::duration<double>(time).count(); }

class Exposition {
 public:
  /// A name that ends in `_total` is a counter, and any other a gauge.
  template <typename Number>
  void add(const std::string& name, const char* help, Number value, Labels labels = {}) {
    const auto number = static_cast<double>(value);
    add(name, help, name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge,
        {.label = std::move(labels), .counter = {number}, .gauge = {number}});
  }

  void add(const std::string& name, const char* help, MetricType type, ClientMetric metric) {
    const auto [place, is_new] = positions_.try_emplace(name, families_.size());
    if (is_new) families_.push_back({"varve_" + name, help, type});
    families_[place->second].metric.push_back(std::move(metric));
  }

  [[nodiscard]] std::string text() const {
    return prometheus::TextSerializer().Serialize(families_);
  }

 private:
  std::vector<prometheus::MetricFamily> families_;
  std::map<std::string, std::size_t> positions_;
};

ClientMetric::Histogram histogram_of(const Latencies& latencies, const RequestTotals& totals) {
  ClientMetric::Histogram histogram{.sample_sum = seconds_of(totals.time)};
  for (std::size_t i = 0; i < latencies.buckets.size(); ++i) {
    histogram.sample_count += latencies.buckets[i];
    histogram.bucket.push_back(
        {histogram.sample_count, i < Latencies::kBounds ? seconds_of(Latencies::bound(i))
                                                        : std::numeric_limits<double>::infinity()});
  }
  return histogram;
}

void add_traffic(Exposition& out, const Activity& activity) {
  for (std::size_t i = 0; i < kOperationNames.size(); ++i) {
    const Labels labels{{"operation", kOperationNames[i]}};
    const RequestTotals& totals = activity.traffic->totals()[i];
    out.add("requests_total", "Requests answered.", totals.requests, labels);
    out.add("request_errors_total", "Requests answered with an error.", totals.errors, labels);
    out.add("request_bytes_total", "Lengths of the requests that succeeded.", totals.bytes, labels);
    out.add("request_duration_seconds", "Time from having a request to having its reply.",
            MetricType::Histogram,
            {.label = labels, .histogram = histogram_of(activity.traffic->latencies()[i], totals)});
  }
  out.add("connections", "Open connections to exports.", activity.clients.size());
  out.add("connections_expelled_total", "Connections that the server refused or ended.",
          activity.expelled);
  out.add("connections_limit", "The most connections that clients may have.",
          activity.max_connections);
  out.add("reload_failures_total", "Access files, keys and certificates that a reload refused.",
          activity.failed_reloads);
}

void add_scrubs(Exposition& out, const StoreInfo& store) {
  out.add("scrub_interval_seconds", "Time between scheduled scrubs; 0 if there are none.",
          seconds_of(store.settings.get(kScrubEvery)));
  out.add("scrub_running", "1 while a scheduled scrub has begun and not ended.",
          store.current_scrub.has_value());
  if (!store.last_scrub) return;
  const ScrubTotals& last = *store.last_scrub;
  out.add("last_scrub_timestamp_seconds", "When the last scrub ended.",
          last.time.time_since_epoch().count());
  out.add("last_scrub_checked_bytes", "What the last scrub verified.", last.checked_bytes);
  out.add("last_scrub_damage_found", "Damage that the last scrub found.", last.damage_found);
  out.add("last_scrub_damage_repaired", "Damage that the last scrub repaired.",
          last.damage_repaired);
}

void add_store(Exposition& out, const StoreInfo& store) {
  out.add("info", "The release, the format and the store.", 1,
          {{"version", VARVE_VERSION},
           {"format_version", std::to_string(kFormatVersion)},
           {"store", store.id}});
  out.add("store_size_bytes", "Size of the store.", store.size_bytes);
  out.add("store_used_bytes", "Live data and index.", store.used_bytes);
  out.add("store_index_bytes", "Space that the index uses.", store.index_bytes);
  out.add("store_free_bytes", "Space that is left for writes.", store.free_bytes);
  out.add("store_reserved_bytes", "Space that is set aside for reservations.",
          store.reserved_bytes);
  out.add("store_garbage_bytes", "Dead data that the cleaner has not freed yet.",
          store.garbage_bytes);
  out.add("store_read_only", "1 after a failure has stopped writes.", !store.failure.empty());
  out.add("store_reclaiming",
          "1 while space is being reclaimed or intent logs are being flattened.", store.reclaiming);
  out.add("device_written_bytes_total", "Bytes written to one half of the store.",
          store.device_bytes_written);
  out.add("cleaner_segments_total", "Segments that the cleaner has worked on.",
          store.cleaned_segments);
  out.add("cleaner_moved_bytes_total", "Live bytes that the cleaner has moved.",
          store.cleaned_bytes);
  out.add("tidied_bytes_total", "Bytes that were moved into the order of their volume.",
          store.tidied_bytes);
  out.add("checksum_errors_total", "Reads that failed their checksum.", store.checksum_errors);
  add_scrubs(out, store);
  using State = HalfInfo::State;
  for (const State state : {State::current, State::syncing, State::missing, State::failed}) {
    out.add("copies", "Halves of the store in each state.",
            std::ranges::count(store.halves, state, &HalfInfo::state),
            {{"state", std::string(name_for(state))}});
  }
}

void add_shard(Exposition& out, const ShardInfo& shard) {
  const Labels labels{{"shard", shard.name}};
  out.add("shard_hce", "The highest committed epoch.", raw(shard.hce), labels);
  out.add("shard_staging_epoch", "The epoch that writes land in.", raw(shard.staging), labels);
  out.add("shard_snapshots", "Snapshots that are kept.", shard.snapshots.size(), labels);
  out.add("shard_intent_logs", "Future epochs with writes.", shard.intent_logs.size(), labels);
  out.add("shard_group_commit_unfinished", "1 while a group command is neither done nor cancelled.",
          shard.round_epoch != Epoch{}, labels);
  out.add("shard_skipped_commits_total", "Timed commits that a reservation has prevented.",
          shard.skipped_commits, labels);
  if (shard.snapshots.empty()) return;
  out.add("shard_last_snapshot_timestamp_seconds", "When the newest snapshot was made.",
          shard.snapshots.back().time.time_since_epoch().count(), labels);
}

void add_sharing(Exposition& out, const VolumeInfo& volume, const Throttle& throttle,
                 const Labels& labels) {
  const Settings& settings = volume.settings;
  out.add("volume_reserve_bytes", "Its reservation, or 0.", settings.get(kReserve).bytes, labels);
  out.add("volume_set_aside_bytes", "Space that is set aside for it.", volume.set_aside_bytes,
          labels);
  out.add("volume_quota_bytes", "Its quota, or 0.", settings.get(kQuota), labels);
  out.add("volume_limit_iops", "Its limit on requests a second, or 0.", settings.get(kLimitIops),
          labels);
  out.add("volume_limit_bytes_per_second", "Its limit on bandwidth, or 0.",
          settings.get(kLimitBandwidth), labels);
  out.add("volume_throttled_seconds_total", "Time in which its limits have held requests back.",
          seconds_of(throttle.delay()), labels);
  out.add("volume_exclusive", "1 if only one client may write it.", settings.get(kExclusive),
          labels);
  out.add("volume_exclusive_held", "1 while a client has it exclusively.", !volume.writer.empty(),
          labels);
}

void add_volume(Exposition& out, const VolumeInfo& volume, const Result<UsageReport>& usage,
                const VolumeTraffic& counted) {
  const Labels labels{{"volume", volume.name}, {"shard", volume.shard}};
  const ByOperation<RequestTotals>& traffic = counted.totals;
  add_sharing(out, volume, counted.throttle, labels);
  std::uint64_t requests = 0;
  for (const RequestTotals& totals : traffic) requests += totals.requests;
  out.add("volume_requests_total", "Requests answered, without flushes.",
          requests - traffic[raw(Operation::flush)].requests, labels);
  out.add("volume_size_bytes", "Size of the volume.", volume.size_bytes, labels);
  out.add("volume_connections", "Open connections to its exports.", volume.clients, labels);
  out.add("volume_read_bytes_total", "Bytes that clients have read.",
          traffic[raw(Operation::read)].bytes, labels);
  out.add("volume_written_bytes_total", "Bytes that clients have written.",
          traffic[raw(Operation::write)].bytes, labels);
  if (volume.used_bytes) {
    out.add("volume_used_bytes", "Space that staging and snapshots hold, without the origin.",
            *volume.used_bytes, labels);
  }
  if (!usage) return;
  out.add("volume_logical_bytes", "Data in staging, before compression.",
          usage->staging.logical_bytes, labels);
  out.add("volume_stored_bytes", "Data in staging, as it is stored.", usage->staging.stored_bytes,
          labels);
}

}  // namespace

Task<std::string> expose_metrics(Store& store, Activity activity) {
  Exposition out;
  add_store(out, store.info());
  add_traffic(out, activity);
  const std::vector<PinnedSpace> pinned = co_await store.pinned_space();
  out.add("store_pinned_bytes", "Space that only dropped snapshots and removed volumes hold.",
          total_bytes_of(pinned));
  std::vector<VolumeInfo> volumes = store.volumes();
  co_await store.measure(volumes);
  // A shard is looked up by one of its volumes, because its own name may be another shard's volume.
  std::set<std::string> shards;
  for (const VolumeInfo& volume : volumes) {
    if (!shards.insert(volume.shard).second) continue;
    if (const Result<ShardInfo> shard = store.shard(volume.name)) add_shard(out, *shard);
  }
  for (const VolumeInfo& volume : volumes) {
    const Result<UsageReport> usage = co_await store.usage(volume.name);
    add_volume(out, volume, usage, activity.traffic->of(volume.id));
  }
  co_return out.text();
}

}  // namespace varve
