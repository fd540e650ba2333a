// Brings the members of a group to one epoch again, after a leader or a member has failed.
#pragma once

#include "nbd/client/group/resolve.h"

namespace varve {

struct RecoverOptions {
  /// The addresses of members that are gone for good.
  std::vector<std::string> excluded;
  bool force = false;
  std::chrono::milliseconds timeout{};
};

struct Recovery {
  /// The last snapshot that all members share, or zero.
  Epoch epoch{};
  Resolution resolution;
  /// What was given up, for people.
  std::vector<std::string> discarded;
};

/// Finishes a partial commit. If there is none, it takes the members back to the last snapshot that
/// they share, but without `force` only if that discards no more than an unfinished batch.
[[nodiscard]] Result<Recovery> recover_group(const Members& members, const RecoverOptions& options);

}  // namespace varve
