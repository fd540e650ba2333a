// What the file system or the disk under an open file does with writes.
#pragma once

#include <cstdint>

#include "iouring/device.h"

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

/// Asks btrfs to overwrite the file in place. Only an empty file can change; others are left alone.
void disable_copy_on_write(int file);

}  // namespace varve
