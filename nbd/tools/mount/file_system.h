// Makes, mounts and grows the file system on a block device. Calls block.
#pragma once

#include <string>

#include "iouring/descriptor.h"
#include "nbd/server/host/mount_table.h"

namespace varve {

/// The kernel takes a refused write for a fault of the disk.
inline constexpr std::string_view kFullStoreHint =
    "'varve list' shows if the store or the quota is full";

/// Fails unless `type` could be the end of the name of a mkfs program.
[[nodiscard]] Result<> check_file_system_type(std::string_view type);
/// `device` is open at `path`, and blank. After a failure it is blank again.
[[nodiscard]] Result<> make_file_system(const std::string& type, const std::string& path,
                                        const Descriptor& device);
/// Opens the mount point. Fails if that leads to another file system by now.
[[nodiscard]] Result<Descriptor> open_mount_point(const MountEntry& mount);
/// Fails if a write has failed that nobody has been told of yet.
[[nodiscard]] Result<> sync_file_system(const Descriptor& mount_point, const std::string& folder);
/// To the size of its device.
[[nodiscard]] Result<> grow_file_system(const MountEntry& mount);

/// `options` are separated by commas, as for mount(8).
[[nodiscard]] bool has_mount_option(const std::string& options, const char* name);
/// Does what mount(8) would, so `umount` finds its helper, and systemd its options.
[[nodiscard]] Result<> mount_file_system(const MountEntry& mount);
/// With `is_lazy` it leaves the table at once, even if it is in use.
[[nodiscard]] Result<> unmount_file_system(const std::string& folder, bool is_lazy);

}  // namespace varve
