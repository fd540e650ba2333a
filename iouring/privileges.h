// What the calling thread may do, and how the kernel treats it when memory is short.
#pragma once

namespace varve {

/// Marks this thread, and every thread that it starts, as an I/O flusher where that is permitted:
/// their allocations then never wait for a file system that is mounted on top of us. Unless it runs
/// as root, the thread then gives up the capability that this needed.
void become_io_flusher();

/// Where that is permitted, and nobody has set a preference, makes this process one of the last
/// that the kernel kills for memory. A file system on top of us needs us to clean its pages.
void protect_from_oom_killer();

/// True with CAP_SYS_ADMIN.
[[nodiscard]] bool may_administer_devices();

}  // namespace varve
