// What the file system or the disk under an open file does with writes.
#pragma once

#include <memory>

#include "iouring/device.h"
#include "iouring/executor.h"

namespace varve {

struct Host {
  DeviceTraits traits;
  /// Of the disk, also under a file. Zero if it is not known.
  std::uint32_t logical_sector_bytes = 0;
  /// RWF_DSYNC makes a direct write durable. Under FUSE, for one, another program decides that.
  bool honours_dsync = false;
  /// A range that has been allocated can always be written. Not so where blocks can be shared with
  /// a snapshot or a reflink, or where there is no fallocate().
  bool keeps_reservations = false;
};

[[nodiscard]] Host inspect_host(int file);
/// The magic number of the file system, or zero if it is not known.
[[nodiscard]] std::uint32_t file_system_type(int file);
[[nodiscard]] std::optional<std::uint64_t> free_bytes_on_host(int file);
/// In the folder of the open file `neighbour`. Null if no file can be made there, or if that
/// folder is on another file system.
[[nodiscard]] std::unique_ptr<SpareSpace> make_spare_file(Executor& executor, int neighbour);

/// Asks btrfs to overwrite the file in place. Only an empty file can change; others are left alone.
void disable_copy_on_write(int file);

}  // namespace varve
