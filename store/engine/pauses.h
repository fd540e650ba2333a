// The shards whose writes are held back for a moment, so that a commit on several servers is one
// point in time. A pause ends by itself.
#pragma once

#include <map>

#include "iouring/signal.h"
#include "store/api/types.h"

namespace varve {

class Pauses {
 public:
  explicit Pauses(Executor& executor) : executor_(executor), ended_(executor) {}

  void begin(ShardId shard, Duration longest) { ends_[shard] = executor_.now() + longest; }

  /// True if it was still in force.
  bool end(ShardId shard) {
    const bool was_in_force = holds(shard);
    ends_.erase(shard);
    ended_.notify_all();
    return was_in_force;
  }

  [[nodiscard]] bool holds(ShardId shard) const {
    const auto found = ends_.find(shard);
    return found != ends_.end() && executor_.now() < found->second;
  }

  Task<> await_end(ShardId shard) {
    while (holds(shard)) co_await ended_.wait_until(ends_.at(shard));
  }

 private:
  Executor& executor_;
  std::map<ShardId, Instant> ends_;
  Signal ended_;
};

}  // namespace varve
