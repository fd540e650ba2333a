// Counts the requests that a server answers, and how long they take. No I/O.
#pragma once

#include <array>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "iouring/byte_stream.h"
#include "iouring/executor.h"
#include "nbd/server/throttle.h"
#include "store/api/names.h"

namespace varve {

/// `chunks` is any request that moves stored chunks, as import, export and send do.
enum class Operation : std::uint8_t { read, write, flush, trim, zero, cache, block_status, chunks };

inline constexpr auto kOperationNames = std::to_array<const char*>(
    {"read", "write", "flush", "trim", "zero", "cache", "block_status", "chunks"});

template <typename T>
using ByOperation = std::array<T, kOperationNames.size()>;

struct RequestTotals {
  std::uint64_t requests = 0;
  std::uint64_t errors = 0;
  /// The lengths of those that succeeded.
  std::uint64_t bytes = 0;
  /// From having the whole request to having the reply.
  Duration time{};

  RequestTotals& operator+=(const RequestTotals& more);
};

/// Bucket `i` has what took up to `bound(i)`, and the last one all the rest.
struct Latencies {
  static constexpr std::size_t kBounds = 20;
  [[nodiscard]] static constexpr Duration bound(std::size_t bucket) {
    return std::chrono::microseconds(std::int64_t{16} << bucket);
  }

  std::array<std::uint64_t, kBounds + 1> buckets{};
};

struct VolumeTraffic {
  ByOperation<RequestTotals> totals;
  Throttle throttle;
};

class Traffic {
 public:
  using VolumeTotals = std::shared_ptr<VolumeTraffic>;

  /// For record(). It counts on for as long as it is held.
  [[nodiscard]] VolumeTotals totals_for(VolumeId volume);
  void record(const VolumeTotals& volume, Operation operation, const RequestTotals& request);

  [[nodiscard]] const ByOperation<RequestTotals>& totals() const { return totals_; }
  [[nodiscard]] const VolumeTraffic& of(VolumeId volume) const;
  [[nodiscard]] const ByOperation<Latencies>& latencies() const { return latencies_; }

 private:
  ByOperation<RequestTotals> totals_;
  ByOperation<Latencies> latencies_;
  std::map<VolumeId, VolumeTotals> volumes_;
};

/// A connection that has an export of a volume open.
struct ClientInfo {
  Peer peer;
  ExportName opened;
  WallTime since{};
};

/// What a running server reports about its clients.
struct Activity {
  const Traffic* traffic = nullptr;
  /// The oldest first.
  std::vector<ClientInfo> clients;
  /// The connections that the server has refused or ended, for a limit or for what they did.
  std::uint64_t expelled = 0;
  std::size_t max_connections = 0;
  /// How often new rules or credentials were refused.
  std::uint64_t failed_reloads = 0;
};

}  // namespace varve
