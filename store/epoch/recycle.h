// Lets go of released snapshots and removed volumes once nothing needs them.
//
// This is not logged: it follows from the log, and recovery comes to the same end by itself. It
// must not run while a checkpoint or a step is under way.
#pragma once

#include "store/epoch/catalog.h"

namespace varve {

/// Queues the sweeps and the garbage that free their space, and the splits that shorten a long
/// chain of removed origins. True if it changed anything.
bool recycle(Catalog& catalog);

/// The clones that rest on each snapshot of a shard.
[[nodiscard]] std::map<Epoch, std::vector<const Volume*>> clones_by_origin(const Shard& shard);

/// The origins of a volume, from the nearest on, that exist for nothing but that volume.
[[nodiscard]] std::vector<const Volume*> private_origins(const Catalog& catalog,
                                                         const Volume& volume);

}  // namespace varve
