// Gives the members of a group one snapshot, which is one point in time for all their writers.
//
// Each member closes the epoch and from that instant holds back writes, until all have closed
// theirs. So no write after the cut is acknowledged while any member is still before it.
#pragma once

#include "nbd/client/group/members.h"

namespace varve {

struct GroupCommitOptions {
  /// The first that is open on all members, by default.
  std::optional<Epoch> epoch;
  std::string label;
};

/// Finishes or cancels what an earlier leader left, first. Returns the snapshot's epoch.
[[nodiscard]] Result<Epoch> commit_group(const Members& members, const GroupCommitOptions& options);

}  // namespace varve
