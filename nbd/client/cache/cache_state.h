// What the application's threads and a cache's own threads share. `mutex` guards all of it.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <list>
#include <mutex>
#include <set>

#include "iouring/result.h"
#include "nbd/client/cache/change_logs.h"
#include "nbd/client/cache/change_memory.h"
#include "store/api/group.h"
#include "varve/write_back.h"

namespace varve {

/// Positions among a cache's shards, which ascend by id.
using ShardSet = std::set<std::size_t>;

struct CacheState {
  struct Shard {
    std::vector<std::size_t> volumes;
    /// The claim that is to be kept alive, if any.
    ClaimId claim{};
    /// What the server has last said of that claim.
    bool is_wanted = false;
    bool is_lost = false;
    /// Calls may use the shard without asking. Always true while it has cached changes, unless it
    /// is being given up.
    bool is_open = false;
  };

  /// A call that needs shards which are not open. Once all are claimed, `act` is run for it.
  struct Request {
    ShardSet shards;
    std::function<void()> act;
    bool is_done = false;
  };

  CacheState(const client::Options& chosen, std::size_t volume_count, std::size_t shard_count)
      : options(chosen),
        memory(chosen.cache_bytes),
        logs(volume_count),
        shards(shard_count),
        demanded(volume_count) {}

  [[nodiscard]] std::size_t cached_bytes() const {
    return memory.used_bytes() + logs.overhead_bytes();
  }
  [[nodiscard]] bool is_clean(std::size_t shard) const {
    return std::ranges::all_of(shards[shard].volumes,
                               [this](std::size_t volume) { return logs.is_clean(volume); });
  }

  const client::Options options;
  /// Needs no lock.
  ChangeMemory memory;

  std::mutex mutex;
  /// Wakes the write-back thread, the threads that renew claims, and the application.
  std::condition_variable has_work;
  std::condition_variable has_claims;
  std::condition_variable has_update;

  ChangeLogs logs;
  std::vector<Shard> shards;
  std::list<Request*> requests;
  /// What syncs wait for.
  ChangeLogs::Cut demanded;
  /// Why work is not going forward, if it is not. Errc::exists is a conflict, and final.
  std::optional<Error> last_error;
  client::Statistics statistics;
  bool is_stopping = false;
};

}  // namespace varve
