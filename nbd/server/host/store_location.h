// What the file system under a store's path means for serving it.
#pragma once

#include <string>

#include "iouring/result.h"

namespace varve {

/// Fails, with the cause, if the kernel lets nobody write this file or device.
[[nodiscard]] Result<> check_is_not_write_protected(const std::string& path);

/// Fails for a file that is kept in memory only.
[[nodiscard]] Result<> check_outlasts_reboot(const std::string& path);

/// Fails for a path in the private /tmp or /var/tmp of a unit, which systemd deletes at each stop.
[[nodiscard]] Result<> check_outlasts_unit(const std::string& path);

/// Under a service manager, notes in the cache directory which folder or device holds the store.
void remember_location(const std::string& path);

/// For a path that has no store. Fails if that may be because a mount or a disk has not come yet:
/// /etc/fstab names one that is not mounted, or the place is not the one that was remembered.
[[nodiscard]] Result<> check_location_is_present(const std::string& path);

}  // namespace varve
