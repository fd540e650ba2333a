// Finds the file systems that this machine has mounted from a store's volumes. Calls block.
#pragma once

#include "nbd/server/host/mount_table.h"
#include "nbd/tools/session/session.h"

namespace varve {

/// The writable file systems on a volume's shard, or on a shard, whoever mounted them. Each comes
/// once, and before those that it may stand on.
[[nodiscard]] Result<std::vector<MountEntry>> mounts_of_shard(Session& session,
                                                              const std::string& store,
                                                              const std::string& name);

/// Grows the file system that `varve mount` has mounted from this volume here, if there is one.
/// Gives its folder, or nothing.
[[nodiscard]] Result<std::string> grow_mount_of(const std::string& store, const VolumeInfo& volume);

}  // namespace varve
