// What the application's threads and a cache's own threads share. `mutex` guards all of it.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <list>
#include <map>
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

  /// By volume, what some changes may take of its grant.
  using Needs = std::map<std::size_t, std::uint64_t>;
  static constexpr std::uint64_t kNoLimit = ~std::uint64_t{0};

  /// A call that needs shards which are not open, or more space. Once it has all, `act` is run.
  struct Request {
    ShardSet shards;
    Needs needs;
    /// It makes only holes, which even a full store takes.
    bool frees_space = false;
    std::function<void()> act;
    /// The cache has been written back to make space for it.
    bool has_waited = false;
    std::optional<Result<>> outcome;
  };

  CacheState(const client::Options& chosen, std::vector<std::size_t> shard_of_volume,
             std::size_t shard_count)
      : options(chosen),
        shard_of(std::move(shard_of_volume)),
        memory(chosen.cache_bytes),
        logs(shard_of.size()),
        shards(shard_count),
        granted(shard_of.size()),
        demanded(shard_of.size()) {
    for (std::size_t volume = 0; volume < shard_of.size(); ++volume) {
      shards[shard_of[volume]].volumes.push_back(volume);
    }
  }

  /// Needs no lock.
  [[nodiscard]] std::vector<std::size_t> volumes_of(const ShardSet& some) const {
    std::vector<std::size_t> volumes;
    for (std::size_t volume = 0; volume < shard_of.size(); ++volume) {
      if (some.contains(shard_of[volume])) volumes.push_back(volume);
    }
    return volumes;
  }
  [[nodiscard]] bool has_grants_for(const Needs& needs) const {
    return std::ranges::all_of(needs, [this](const auto& need) {
      return logs.grant_bytes(need.first) + need.second <= granted[need.first];
    });
  }
  [[nodiscard]] std::size_t cached_bytes() const {
    return memory.used_bytes() + logs.overhead_bytes();
  }
  [[nodiscard]] bool is_clean(std::size_t shard) const {
    return std::ranges::all_of(shards[shard].volumes,
                               [this](std::size_t volume) { return logs.is_clean(volume); });
  }

  const client::Options options;
  /// By volume.
  const std::vector<std::size_t> shard_of;
  /// Needs no lock.
  ChangeMemory memory;

  std::mutex mutex;
  /// Wakes the write-back thread, the threads that renew claims, and the application.
  std::condition_variable has_work;
  std::condition_variable has_claims;
  std::condition_variable has_update;

  ChangeLogs logs;
  std::vector<Shard> shards;
  /// By volume. While a claim is lost, this stays as it was.
  std::vector<std::uint64_t> granted;
  std::list<std::shared_ptr<Request>> requests;
  /// What syncs wait for.
  ChangeLogs::Cut demanded;
  /// Why work is not going forward, if it is not. Errc::exists is a conflict, and final.
  std::optional<Error> last_error;
  client::Statistics statistics;
  bool is_stopping = false;
};

}  // namespace varve
