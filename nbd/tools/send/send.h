// Replicates the snapshots of a shard, or of all, to another store. Calls block.
//
// The sender keeps no state: the destination knows what it has, so a send can die at any point.
#pragma once

#include <atomic>
#include <functional>
#include <string>

#include "store/api/names.h"
#include "store/api/options.h"
#include "store/api/reports.h"

namespace varve {

class Termination;

struct SendPlan {
  /// Each store is a path or a server's URI.
  std::string source;
  /// A volume or a shard, or one snapshot of it. Nothing for every shard.
  std::optional<ExportName> name;
  std::string destination;
  /// Takes a diverged destination back to the newest snapshot that both have. A follower does so
  /// only when it first reaches each of the shards that were there at its start.
  bool force = false;
};

/// What a forced send takes from one shard of the destination.
struct Discard {
  std::string shard;
  /// The snapshot that it goes back to.
  Epoch to{};
  std::vector<SnapshotInfo> snapshots;
  bool has_uncommitted = false;
};

/// May be read from another thread.
struct SendTotals {
  std::atomic<std::uint64_t> snapshots = 0;
  /// The destination's, as last seen, of the shard that was sent last.
  std::atomic<Epoch> hce{};
  /// What the chunks unpack to. Holes do not count.
  std::atomic<std::uint64_t> logical_bytes = 0;
  /// The requests to the destination and its replies, without handshakes, TLS and TCP.
  std::atomic<std::uint64_t> wire_bytes = 0;
};

struct SendObserver {
  EventSink report;
  /// Is asked before a discard, and told once it is done.
  std::function<Result<>(const Discard&)> confirm;
  std::function<void(const Discard&)> discarded;
  /// How far into the current volume the send has come, and the volume's size.
  std::function<void(std::uint64_t, std::uint64_t)> progress;
};

/// Returns when the destination has the snapshots that the source had at the start. Waits up to a
/// minute for another sender. Fails with Errc::exists if the destination has diverged. Of several
/// shards, one that fails does not keep the others from being sent.
[[nodiscard]] Result<> send_once(const SendPlan& plan, const SendObserver& observer,
                                 SendTotals& totals);

/// Goes on until `termination` is requested. Fails only if trying again cannot help. A store that
/// has no server is opened only for a few seconds at a time.
[[nodiscard]] Result<> send_and_follow(const SendPlan& plan, const SendObserver& observer,
                                       SendTotals& totals, Termination& termination);

}  // namespace varve
