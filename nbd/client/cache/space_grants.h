// Keeps a cache's grants of space in step with what it holds. For the write-back thread alone,
// which must not hold the state's lock when it calls.
//
// Invariant: while a shard's claim lasts, the grant for each of its volumes covers all that the
// cache holds for that volume.
#pragma once

#include "nbd/client/cache/cache_state.h"
#include "nbd/client/cache/remote_volume.h"
#include "nbd/client/group/members.h"

namespace varve {

class SpaceGrants {
 public:
  SpaceGrants(CacheState& state, const Members& members, const std::deque<RemoteVolume>& volumes)
      : state_(state), members_(members), volumes_(volumes) {}

  /// Takes over what the servers have last said. Call it before a committed batch is forgotten.
  void learn(const ShardSet& shards);
  /// After a claim was lost, asks again for what is cached, as far as there still is space.
  [[nodiscard]] Result<> restore(const ShardSet& shards);
  /// Asks for what the grants lack for these changes, and for some more.
  [[nodiscard]] Result<> extend(const CacheState::Needs& needs);
  /// Gives back what the cached changes do not need.
  [[nodiscard]] Result<> trim(const ShardSet& shards);

 private:
  [[nodiscard]] Result<> ask(std::size_t volume, std::uint64_t least, std::uint64_t wanted);
  /// As the server has it. Without limit if that is of a release which has no grants.
  [[nodiscard]] std::uint64_t granted_for(std::size_t volume) const;

  CacheState& state_;
  const Members& members_;
  const std::deque<RemoteVolume>& volumes_;
};

}  // namespace varve
