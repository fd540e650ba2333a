// The snapshots of a shard at the two ends of a send, and what follows from comparing them. Pure.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "iouring/result.h"
#include "store/api/reports.h"

namespace varve {

struct History {
  /// The store's id.
  std::string store;
  std::string shard;
  /// Ascending, up to the HCE. Older ones may be left out.
  std::vector<SnapshotInfo> snapshots;

  /// Null unless it has this very snapshot.
  [[nodiscard]] const SnapshotInfo* find(const SnapshotInfo& snapshot) const;
};

/// The source's snapshots that follow the destination's HCE. Fails with Errc::exists if the source
/// does not have that one.
[[nodiscard]] Result<std::span<const SnapshotInfo>> snapshots_to_send(const History& source,
                                                                      const History& destination);

}  // namespace varve
