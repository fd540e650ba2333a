// Unmounts the file systems on NBD devices at shutdown, while their server still runs.
//
// systemd stops every service and session before it unmounts any local file system, and it must
// stop a server before it unmounts the file system of the store. No ordering of units can put the
// one kind of file system before the server and the other after it, so we unmount them ourselves.
#pragma once

#include <chrono>
#include <string>

#include "iouring/result.h"

namespace varve {

struct ShutdownPlan {
  /// The file system that holds this store stays, like those of /, /usr and /var.
  std::string store;
  /// Such as nbd0. Empty means all, because the kernel does not tell which server a device has.
  std::string device;
  /// How long other units get to stop first. The default fits into the 90 s that a session has.
  std::chrono::seconds wait_for_others{60};
};

/// Does nothing unless the system is shutting down. Waits for the other units to stop first. A user
/// other than root then only waits for the process of `varve attach` to unmount. Fails if a file
/// system stays mounted and writable.
///
/// Blocks, and moves the calling thread into the mount namespace of the system.
[[nodiscard]] Result<> unmount_for_shutdown(const ShutdownPlan& plan);

}  // namespace varve
