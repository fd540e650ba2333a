// A cache's background thread: decides when to write back, and tries each batch until every server
// has committed it.
#pragma once

#include "nbd/client/cache/remote_volume.h"
#include "nbd/client/cache/shard_claims.h"

namespace varve {

class WriteBackLoop {
 public:
  WriteBackLoop(CacheState& state, Members members, std::deque<RemoteVolume>& volumes)
      : state_(state), claims_(state, std::move(members), volumes), volumes_(volumes) {}

  /// Returns when the cache stops, or has met a conflict.
  void run();

 private:
  /// False if there is nothing to do.
  [[nodiscard]] Result<bool> step();
  /// These two need the state's lock.
  [[nodiscard]] ChangeLogs::Cut roots(const ShardSet& leaving) const;
  [[nodiscard]] bool has_work() const;
  /// The shards of the batch, which is made if it is due. Empty if there is none.
  [[nodiscard]] ShardSet next_batch(const ShardSet& leaving);
  [[nodiscard]] Result<> write_back(const ShardSet& touched);
  /// Takes the batch into a future epoch on each member, and then through a group commit. After a
  /// failure the round is for resolve() to end.
  [[nodiscard]] Result<SentBytes> commit_batch(const ShardSet& shards);
  [[nodiscard]] std::vector<std::size_t> changed_volumes(const ShardSet& shards) const;
  /// True if each member can get its part of the batch in the request that prepares it.
  [[nodiscard]] bool is_small(const ShardSet& shards) const;
  [[nodiscard]] Result<SentBytes> prepare_at_once(const ShardSet& shards);
  [[nodiscard]] Result<SentBytes> prepare_in_steps(const ShardSet& shards);
  /// Returns when there may be something to do.
  void rest(std::unique_lock<std::mutex>& lock);
  void end_batch(SentBytes sent);
  void recover_from(const Error& error);

  CacheState& state_;
  ShardClaims claims_;
  std::deque<RemoteVolume>& volumes_;
  /// The latest try at the batch.
  Round round_;
  /// Changes after every failure, so that no write of an abandoned connection gets into a batch.
  BatchWriterId writer_{};
  unsigned failures_ = 0;
  /// When an empty cache is to give back its grants and its spare memory.
  std::optional<Instant> trim_at_;
};

}  // namespace varve
