// Takes a shard back to one of its snapshots, as if the later ones had never been made. Their
// epochs are then free for those of another store. rules.h applies this.
#pragma once

#include "store/epoch/catalog.h"

namespace varve {

[[nodiscard]] Result<> check_rewind(const Catalog& catalog, const Shard& shard, Epoch target);
/// No Disk may be open on what goes; see rests_on_later_snapshot().
void rewind_shard(Catalog& catalog, Shard& shard, Epoch target);

/// True if the volume, or one of its origins, is a clone of a snapshot after `target`.
[[nodiscard]] bool rests_on_later_snapshot(const Catalog& catalog, const Volume& volume,
                                           const Shard& shard, Epoch target);

}  // namespace varve
