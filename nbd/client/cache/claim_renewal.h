// Renews a cache's claim on one shard, from a thread and a connection of its own, so that a long
// batch cannot let it run out. It also hears when someone else wants the shard.
#pragma once

#include "nbd/client/cache/cache_state.h"
#include "nbd/client/group/member.h"

namespace varve {

/// Returns when the cache stops.
void renew_claims(CacheState& state, std::size_t shard, Member member, const std::string& name);

}  // namespace varve
