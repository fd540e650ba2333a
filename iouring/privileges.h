// The capabilities of the calling thread.
#pragma once

namespace varve {

/// Marks this thread, and every thread that it starts, as an I/O flusher where that is permitted:
/// their allocations then never wait for a file system that is mounted on top of us. Unless it runs
/// as root, the thread then gives up the capability that this needed.
void become_io_flusher();

/// True with CAP_SYS_ADMIN.
[[nodiscard]] bool may_administer_devices();

}  // namespace varve
