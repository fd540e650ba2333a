// Frees a device that a DeviceMonitor has connected.
#pragma once

#include "nbd/tools/attach/kernel_nbd.h"

namespace varve {

/// Unless `force`, it refuses a device that is mounted or otherwise held, and first makes what has
/// been written to it durable. Succeeds if the device is free already.
[[nodiscard]] Result<> detach_device(NbdDevice device, bool force);

}  // namespace varve
