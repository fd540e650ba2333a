// Calculates what deleting snapshots or a volume would free, and changes nothing.
//
// It reads the ledger only for the lifetimes that end at those snapshots. Writes that have not
// reached the index are left out, and so is what damage hides, which must not keep anyone from
// deleting.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/index.h"

namespace varve {

/// `snapshots` are kept ones of the shard, and ascend. `removed` may be null. If it is the shard's
/// last volume, they must be all of them.
Task<Forecast> forecast_deletion(const Catalog& catalog, Index& index, const Shard& shard,
                                 std::vector<Epoch> snapshots, const Volume* removed);

}  // namespace varve
