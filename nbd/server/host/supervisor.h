// What passes between a server and systemd, or whoever else starts it the same way.
#pragma once

#include <string>
#include <vector>

#include "iouring/descriptor.h"

namespace varve {

/// The listening sockets of socket activation, if any. Call it once, before any thread starts.
[[nodiscard]] Result<std::vector<Descriptor>> take_activated_sockets();

/// True if a service manager waits to hear of the following. Otherwise they do nothing.
[[nodiscard]] bool is_supervised();
void report_ready();
void report_stopping();

/// The folder of CacheDirectory=, which is apart from the stores. Empty if there is none.
[[nodiscard]] std::string cache_directory();

/// True in the first minutes, in which disks may still be appearing.
[[nodiscard]] bool has_just_booted();

}  // namespace varve
