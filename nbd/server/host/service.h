// A server's whole life: open the store, serve until a signal, and close it.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "iouring/address.h"
#include "iouring/descriptor.h"
#include "iouring/executor.h"
#include "nbd/server/host/admittance_files.h"
#include "nbd/server/host/endpoints.h"
#include "store/api/options.h"

namespace varve {

inline constexpr std::uint64_t kMinServeMemoryBytes = 16 * kMiB;

struct ServePlan {
  std::string path;
  std::vector<ListenPlan> addresses;
  std::vector<ListenPlan> metrics_addresses;
  /// Sockets that listen already. Only with `may_be_public` may other hosts reach them.
  std::vector<Descriptor> activated;
  bool may_be_public = false;
  /// Stops as soon as the last client has gone.
  bool stops_when_unused = false;
  std::uint64_t memory_bytes = 256 * kMiB;
  bool direct = true;
  bool accept_log_loss = false;
  /// For a Ceph image: fences whoever has it.
  bool take_over = false;
  /// Volumes to make if they are missing. If there are any, a missing store is made too.
  std::vector<CreateOptions> volumes;
  /// A failure here says why `path` may not be the intended one, and so no store is made there.
  Result<> may_make_store;
  Duration min_snapshot_interval{};
  std::size_t max_connections = kUsualMaxConnections;
  AdmittanceFiles admittance;
};

/// What a server has bound.
struct BoundAddresses {
  std::vector<Address> nbd;
  std::vector<Address> metrics;
};

/// Calls `on_ready` once clients are being served, and returns after a stop signal. Refuses at
/// once if another server has the store, but waits for a command that has it.
[[nodiscard]] Result<> serve_store(ServePlan plan, const EventSink& report,
                                   const std::function<void(const BoundAddresses&)>& on_ready);

}  // namespace varve
