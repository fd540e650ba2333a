// A server's whole life: open the store, serve until a signal, and close it.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "iouring/address.h"
#include "iouring/executor.h"
#include "nbd/tls/credentials.h"
#include "store/api/options.h"

namespace varve {

inline constexpr std::uint64_t kMinServeMemoryBytes = 16 * kMiB;

struct ServePlan {
  std::string path;
  /// Each entry is what one address stands for. It is enough if this host has one of them.
  std::vector<std::vector<Address>> addresses;
  std::uint64_t memory_bytes = 256 * kMiB;
  bool direct = true;
  bool accept_log_loss = false;
  /// For a Ceph image: fences whoever has it.
  bool take_over = false;
  /// Volumes to make if they are missing. If there are any, a missing store is made too.
  std::vector<CreateOptions> volumes;
  Duration min_snapshot_interval{};
  /// Null means no TLS.
  std::shared_ptr<const TlsCredentials> tls;
};

/// Calls `on_ready` once clients are being served, and returns after SIGTERM or SIGINT. Refuses at
/// once if another server has the store, but waits for a command that has it.
[[nodiscard]] Result<> serve_store(
    const ServePlan& plan, const EventSink& report,
    const std::function<void(const std::vector<Address>&)>& on_ready);

}  // namespace varve
