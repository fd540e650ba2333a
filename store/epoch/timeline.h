// The moves of a shard's epochs that several commands share.
#pragma once

#include "store/epoch/catalog.h"

namespace varve {

/// Hides a snapshot. It is recycled once nothing needs it.
void release_snapshot(Catalog& catalog, Shard& shard, Epoch epoch);
/// Closes the epochs up to `epoch`, which is staging or later, and pins what that one shows.
/// A batch that this would flatten is discarded first.
void close_through(Catalog& catalog, Shard& shard, Epoch epoch);
/// Forgets the shard's round, if there is one. A batch's intent log goes with it.
void discard_round(Catalog& catalog, Shard& shard);

}  // namespace varve
