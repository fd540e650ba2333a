// Holds file systems still, and clean on their devices, while something is done.
//
// The kernel keeps a file system frozen after the process that froze it has gone. So a guardian
// process, in a session of its own, thaws them if this one is killed, suspended or stuck.
#pragma once

#include <functional>

#include "iouring/result.h"
#include "nbd/server/host/mount_table.h"

namespace varve {

/// Freezes them in order, calls `action`, and thaws them. Fails without calling it if one cannot
/// be frozen. False if the guardian had to thaw them early. Forks, so call it before any thread
/// starts.
[[nodiscard]] Result<bool> while_frozen(const std::vector<MountEntry>& mounts,
                                        const std::function<void()>& action);

}  // namespace varve
