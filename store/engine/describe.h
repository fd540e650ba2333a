// Reports on a store's state, from memory alone.
#pragma once

#include "store/engine/engine.h"

namespace varve {

[[nodiscard]] StoreInfo describe_store(const Engine& engine);
/// Leaves out the snapshots.
[[nodiscard]] ShardInfo summarize_shard(const Shard& shard);
[[nodiscard]] ShardInfo describe_shard(const Shard& shard);
/// With the size that the volume has in `epoch`.
[[nodiscard]] VolumeInfo describe_volume(const Engine& engine, const Volume& volume, Epoch epoch);

}  // namespace varve
