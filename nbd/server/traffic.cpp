#include "nbd/server/traffic.h"

#include "store/api/limits.h"

namespace varve {

RequestTotals& RequestTotals::operator+=(const RequestTotals& more) {
  requests += more.requests;
  errors += more.errors;
  bytes += more.bytes;
  time += more.time;
  return *this;
}

Traffic::VolumeTotals Traffic::totals_for(VolumeId volume) {
  // Only removed volumes can make it this many.
  if (volumes_.size() > 2 * kMaxVolumes) {
    std::erase_if(volumes_, [](const auto& entry) { return entry.second.use_count() == 1; });
  }
  VolumeTotals& totals = volumes_[volume];
  if (!totals) totals = std::make_shared<VolumeTraffic>();
  return totals;
}

void Traffic::record(const VolumeTotals& volume, Operation operation,
                     const RequestTotals& request) {
  const auto index = static_cast<std::size_t>(operation);
  volume->totals[index] += request;
  totals_[index] += request;
  std::size_t bucket = 0;
  while (bucket < Latencies::kBounds && request.time > Latencies::bound(bucket)) ++bucket;
  ++latencies_[index].buckets[bucket];
}

const VolumeTraffic& Traffic::of(VolumeId volume) const {
  static const VolumeTraffic none;
  const auto found = volumes_.find(volume);
  return found == volumes_.end() ? none : *found->second;
}

}  // namespace varve
