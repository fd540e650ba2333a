// What staging, each snapshot and each intent log holds, from the ledger alone.
#pragma once

#include "store/api/reports.h"
#include "store/epoch/catalog.h"
#include "store/index/index.h"

namespace varve {

/// Sums over some volumes of one shard. Writes that have not reached the index are left out, but
/// for those to intent logs.
Task<Result<UsageReport>> measure_usage(const Catalog& catalog, Index& index, const Shard& shard,
                                        std::vector<const Volume*> volumes);

}  // namespace varve
