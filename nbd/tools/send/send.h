// Replicates the snapshots of one shard to another store. Calls block.
//
// The sender keeps no state: the destination knows what it has, so a send can die at any point.
#pragma once

#include <atomic>
#include <functional>
#include <string>

#include "store/api/options.h"
#include "store/api/reports.h"

namespace varve {

class Termination;

struct SendPlan {
  /// Each store is a path or a server's URI.
  std::string source;
  /// A volume or a shard.
  std::string name;
  std::string destination;
};

/// May be read from another thread.
struct SendTotals {
  std::atomic<std::uint64_t> snapshots = 0;
  /// The destination's, as last seen.
  std::atomic<Epoch> hce{};
  /// What the chunks unpack to. Holes do not count.
  std::atomic<std::uint64_t> logical_bytes = 0;
  /// The requests to the destination and its replies, without handshakes, TLS and TCP.
  std::atomic<std::uint64_t> wire_bytes = 0;
};

struct SendObserver {
  EventSink report;
  /// How far into the current volume the send has come, and the volume's size.
  std::function<void(std::uint64_t, std::uint64_t)> progress;
};

/// Returns when the destination has the snapshots that the source had at the start. Waits up to a
/// minute for another sender. Fails with Errc::exists if the destination has diverged.
[[nodiscard]] Result<> send_once(const SendPlan& plan, const SendObserver& observer,
                                 SendTotals& totals);

/// Goes on until `termination` is requested. Fails only if trying again cannot help. A store that
/// has no server is opened only for a few seconds at a time.
[[nodiscard]] Result<> send_and_follow(const SendPlan& plan, const SendObserver& observer,
                                       SendTotals& totals, Termination& termination);

}  // namespace varve
