// Before Linux 6.7, btrfs takes two devices with one UUID for the same file system, so a copy
// cannot be mounted beside its original. btrfstune gives it another UUID only if its log is empty.
#pragma once

#include <string>

#include "iouring/result.h"

namespace varve {

[[nodiscard]] bool kernel_tells_btrfs_copies_apart();

/// Changes the UUID of an unmounted btrfs with one write of its first superblock. Its other blocks
/// keep the old one, which becomes its `metadata_uuid`.
[[nodiscard]] Result<> give_btrfs_new_uuid(const std::string& device);

[[nodiscard]] Result<bool> btrfs_has_other_devices(const std::string& device);

}  // namespace varve
