// Takes a client's write to the log: packs it, waits for room, and makes it visible. The calls are
// those of Disk.
#pragma once

#include "iouring/buffer.h"
#include "iouring/task.h"
#include "store/engine/attachment.h"

namespace varve {

struct Engine;

Task<Result<>> write_data(Engine& engine, Attachment& attachment, std::uint64_t offset, Bytes data);
Task<Result<>> write_hole(Engine& engine, Attachment& attachment, Range range);
Task<Result<>> write_stored(Engine& engine, Attachment& attachment, Bytes bundle);

}  // namespace varve
