// Reads ranges of a volume as a bundle of stored chunks.
//
// A chunk that is wanted whole goes as it is stored. One that is wanted in part, because the rest
// was overwritten, never goes whole: that would hand out bytes that are no longer in the volume.
// Its parts are packed again, each alone or together with what lies between them, whichever is
// shorter.
#pragma once

#include "iouring/task.h"
#include "store/api/reports.h"
#include "store/chunk/bundle.h"

namespace varve {

struct Attachment;
struct Engine;

/// Does the work of Disk::read_bundle(). It needs little memory besides `into`.
Task<Result<BundleRead>> read_stored(Engine& engine, const Attachment& attachment,
                                     std::span<const Range> ranges, MutableBytes into);

}  // namespace varve
