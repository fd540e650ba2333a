// Takes, repairs and gives up a cache's claims. For the write-back thread alone, which must not
// hold the state's lock when it calls.
//
// Invariant: while it waits for one shard, the cache withholds from others only shards with lower
// ids. So no two clients wait for each other.
#pragma once

#include "nbd/client/cache/space_grants.h"

namespace varve {

class ShardClaims {
 public:
  ShardClaims(CacheState& state, Members members, const std::deque<RemoteVolume>& volumes)
      : state_(state),
        members_(std::move(members)),
        grants_(state, members_, volumes),
        batches_(members_.size()) {}

  [[nodiscard]] SpaceGrants& grants() { return grants_; }

  /// Releases the claims that are lost, and of those that others want once they are clean.
  /// Returns the shards that must be written back for that, or because their claims are lost.
  [[nodiscard]] ShardSet yield_claims();
  /// Takes one step towards the shards of the oldest request, or serves it. False if there is none.
  [[nodiscard]] Result<bool> serve_request();
  /// Takes one step towards having these shards ready, and returns true if they are.
  [[nodiscard]] Result<bool> acquire(ShardSet wanted);

  /// The shards that are claimed and have no unfinished round.
  [[nodiscard]] ShardSet ready() const;
  [[nodiscard]] Member& member(std::size_t shard) const { return *members_[shard]; }
  [[nodiscard]] Members members_of(const ShardSet& shards) const;

  /// Call before a batch is tried, so that its commit is not taken for another client's.
  void expect(const ShardSet& shards, RoundId batch);
  /// After a failure, asks the members how things stand.
  void look_again();
  void release(std::size_t shard);

 private:
  /// The batches that may be the latest on a shard, if nobody else has written.
  struct KnownBatches {
    RoundId seen{};
    RoundId tried{};
  };

  [[nodiscard]] ShardSet held() const;
  [[nodiscard]] Result<> claim(std::size_t shard);
  /// Adds the other members of the unfinished rounds that were found.
  void add_peers(ShardSet& shards) const;
  [[nodiscard]] Result<> check_nobody_wrote(const ShardSet& shards);
  /// False if the cache must be written back first. Errc::no_space is final.
  [[nodiscard]] Result<bool> find_space_for(CacheState::Request& request);
  void publish(std::size_t shard);

  CacheState& state_;
  Members members_;
  SpaceGrants grants_;
  std::vector<KnownBatches> batches_;
  /// Held for the sake of a shard that is still being waited for.
  ShardSet pinned_;
};

}  // namespace varve
