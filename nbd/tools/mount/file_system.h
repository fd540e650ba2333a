// Makes, mounts and grows the file system on a block device. Calls block.
#pragma once

#include <string>

#include "iouring/descriptor.h"
#include "nbd/server/host/mount_table.h"

namespace varve {

/// Fails unless `type` could be the end of the name of a mkfs program.
[[nodiscard]] Result<> check_file_system_type(std::string_view type);
/// `device` is open at `path`, and blank. After a failure it is blank again.
[[nodiscard]] Result<> make_file_system(const std::string& type, const std::string& path,
                                        const Descriptor& device);
/// To the size of its device.
[[nodiscard]] Result<> grow_file_system(const MountEntry& mount);

/// `options` are separated by commas, as for mount(8).
[[nodiscard]] bool has_mount_option(const std::string& options, const char* name);
/// Does what mount(8) would, so `umount` finds its helper, and systemd its options.
[[nodiscard]] Result<> mount_file_system(const MountEntry& mount);
/// With `is_lazy` it leaves the table at once, even if it is in use.
[[nodiscard]] Result<> unmount_file_system(const std::string& folder, bool is_lazy);

}  // namespace varve
