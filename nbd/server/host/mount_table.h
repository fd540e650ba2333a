// Tables of file systems, and the block devices beneath them.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace varve {

struct MountEntry {
  std::string source;
  std::string folder;
  std::string type;
  std::string options;
};

/// Reads a file in the format of /etc/fstab. One that cannot be read has no entries.
[[nodiscard]] std::vector<MountEntry> read_mount_table(const char* path);

/// What this process sees, in the order of mounting.
[[nodiscard]] std::vector<MountEntry> own_mounts();
/// What is mounted outside any sandbox that this process is in, in the order of mounting.
[[nodiscard]] std::vector<MountEntry> system_mounts();

/// The folder of its file system that is mounted at or above `path`: "/", unless that is a bind
/// mount. Empty if it is not known.
[[nodiscard]] std::string root_of_mount_holding(const std::string& path);

/// The source, such as /dev/nbd0, of the mount that an open file is on. Empty if it is not known.
[[nodiscard]] std::string source_of_mount_holding(int file);

/// True if the absolute `path` is `folder`, or is below it.
[[nodiscard]] bool is_within(const std::string& path, const std::string& folder);

/// How the name of the file begins on which `varve mount` sets up a loop device.
inline constexpr std::string_view kFuseFilePrefix = "varve-export ";
/// The name of that file, or empty if the device, such as loop3, is not one of those.
[[nodiscard]] std::string fuse_file_of(const std::string& device);

/// The names, such as nbd0, of the NBD devices that hold the block device at `path`, directly or
/// through partitions, the device mapper, RAID or loop devices. Those of `varve mount` on nbdfuse
/// count as NBD devices.
[[nodiscard]] std::vector<std::string> nbd_devices_beneath(const std::string& path);

}  // namespace varve
