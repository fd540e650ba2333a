// Lets go of released snapshots and removed volumes once nothing needs them.
//
// This is not logged: it follows from the log, and recovery comes to the same end by itself. It
// must not run while a checkpoint or a step is under way.
#pragma once

#include "store/epoch/catalog.h"

namespace varve {

/// Queues the sweeps and the garbage that free their space. True if it let go of anything.
bool recycle(Catalog& catalog);

/// The snapshots of a shard that a clone rests on.
[[nodiscard]] std::set<Epoch> clone_origins(const Catalog& catalog, const Shard& shard);

}  // namespace varve
