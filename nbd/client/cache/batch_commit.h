// Takes one batch to its servers: into a future epoch on each, and then through a group commit.
#pragma once

#include "nbd/client/cache/remote_volume.h"
#include "nbd/client/group/members.h"

namespace varve {

struct BatchPart {
  RemoteVolume* volume = nullptr;
  const PieceMap* pieces = nullptr;
};

/// The caller has the members' claims. After a failure the round is for resolve() to end.
[[nodiscard]] Result<SentBytes> commit_batch(const Members& members, const Round& round,
                                             std::span<const BatchPart> parts);

}  // namespace varve
