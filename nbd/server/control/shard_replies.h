// The parts of a reply that say what a command has done to a shard.
#pragma once

#include <string>

#include "nbd/protocol/control/descriptions.h"
#include "store/store.h"

namespace varve {

/// Where the epochs of the shard of `name` stand, without its snapshots.
[[nodiscard]] Result<Json> describe_shard(const Store& store, const std::string& name);
/// The snapshots of `before` that the shard of `name` no longer has.
[[nodiscard]] Json dropped_since(const ShardInfo& before, const Store& store,
                                 const std::string& name);

}  // namespace varve
