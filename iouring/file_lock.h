// Keeps two processes from using one file or block device.
//
// A process that is killed can leave writes in flight, and the descriptor that they use lives on
// until they land. So there are two locks. The owner lock is on a descriptor that io_uring never
// sees: it ends with the process, and a rival is refused at once. The fence is on the descriptor
// that does the I/O: whoever has the owner lock waits for it, and so for the last writes of a dead
// predecessor.
#pragma once

#include <string>

#include "iouring/descriptor.h"

namespace varve {

struct LockedFile {
  Descriptor owner_lock;
  Descriptor file;
  bool is_block_device = false;
  bool was_created = false;
};

/// See FileDevice::open() for the failures.
[[nodiscard]] Result<LockedFile> open_and_lock(const std::string& path, bool read_only,
                                               bool create);
/// Opens it for reading and takes no lock, so others may be writing it.
[[nodiscard]] Result<LockedFile> open_unlocked(const std::string& path);

/// Makes the name of a new file durable. `file` is that file.
[[nodiscard]] Result<> sync_folder_of(const std::string& path, const Descriptor& file);

}  // namespace varve
