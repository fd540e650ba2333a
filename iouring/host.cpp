#include "iouring/host.h"

#include <fmt/core.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <array>
#include <fstream>

namespace varve {
namespace {

/// btrfs, ZFS, bcachefs and NILFS.
constexpr std::array<std::uint32_t, 4> kCopyOnWriteHosts{BTRFS_SUPER_MAGIC, 0x2fc12fc1, 0xca451a4e,
                                                         NILFS_SUPER_MAGIC};

/// Zero if there is no such disk. A partition has the limits of its disk.
std::uint64_t queue_limit(dev_t disk, const char* name) {
  for (const char* queue : {"queue", "../queue"}) {
    std::ifstream attribute(
        fmt::format("/sys/dev/block/{}:{}/{}/{}", major(disk), minor(disk), queue, name));
    if (std::uint64_t value = 0; attribute >> value) return value;
  }
  return 0;
}

int inode_flags(int file) {
  int flags = 0;
  return ioctl(file, FS_IOC_GETFLAGS, &flags) == 0 ? flags : 0;
}

Host inspect_disk(int device, dev_t disk) {
  Host host{.traits = {.discards = queue_limit(disk, "discard_max_bytes") > 0},
            .honours_dsync = true,
            .keeps_reservations = true};
  ioctl(device, BLKSSZGET, &host.logical_sector_bytes);
  ioctl(device, BLKPBSZGET, &host.traits.physical_sector_bytes);
  return host;
}

Host inspect_file_system(int file, dev_t disk) {
  const std::uint32_t type = file_system_type(file);
  // ext2 and ext3 have the magic number of ext4, but no extents and so no fallocate().
  const bool is_ext4 = type == EXT4_SUPER_MAGIC && (inode_flags(file) & FS_EXTENT_FL) != 0;
  return {
      .traits = {.discards = true,
                 .copies_on_write = std::ranges::count(kCopyOnWriteHosts, type) > 0,
                 .physical_sector_bytes =
                     static_cast<std::uint32_t>(queue_limit(disk, "physical_block_size"))},
      .logical_sector_bytes = static_cast<std::uint32_t>(queue_limit(disk, "logical_block_size")),
      .honours_dsync = type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC,
      .keeps_reservations = is_ext4 || type == TMPFS_MAGIC || type == RAMFS_MAGIC};
}

}  // namespace

std::uint32_t file_system_type(int file) {
  struct statfs system{};
  return fstatfs(file, &system) == 0 ? static_cast<std::uint32_t>(system.f_type) : 0;
}

std::optional<std::uint64_t> free_bytes_on_host(int file) {
  struct statvfs host{};
  if (fstatvfs(file, &host) != 0 || host.f_blocks == 0) return {};
  return host.f_bavail * host.f_frsize;
}

Host inspect_host(int file) {
  struct stat status{};
  if (fstat(file, &status) != 0) return {};
  return S_ISBLK(status.st_mode) ? inspect_disk(file, status.st_rdev)
                                 : inspect_file_system(file, status.st_dev);
}

void disable_copy_on_write(int file) {
  if (file_system_type(file) != BTRFS_SUPER_MAGIC) return;
  // A folder can pass on compression, which needs copy-on-write.
  int flags = (inode_flags(file) & ~FS_COMPR_FL) | FS_NOCOW_FL;
  if (ioctl(file, FS_IOC_SETFLAGS, &flags) == 0) return;
  int uncompressed = flags & ~FS_NOCOW_FL;
  ioctl(file, FS_IOC_SETFLAGS, &uncompressed);
  ioctl(file, FS_IOC_SETFLAGS, &flags);
}

}  // namespace varve
