// An open write-back cache, as the application's threads use it.
#pragma once

#include <thread>

#include "nbd/client/cache/cache_state.h"
#include "nbd/client/cache/remote_volume.h"
#include "nbd/client/group/members.h"

namespace varve {

/// The calls are those of client::WriteBackCache. A conflict is Errc::exists.
class OpenCache {
 public:
  OpenCache() = default;
  OpenCache(const OpenCache&) = delete;
  OpenCache& operator=(const OpenCache&) = delete;
  /// Drops what is cached.
  ~OpenCache();

  /// Call it once. The other calls are allowed only after it has succeeded.
  [[nodiscard]] Result<> open(const std::vector<std::string>& uris, const client::Options& options);
  [[nodiscard]] std::uint64_t size(std::size_t volume) const;
  [[nodiscard]] Result<> read(std::size_t volume, std::uint64_t offset, MutableBytes into);
  [[nodiscard]] Result<> apply(std::span<const client::Change> unit);
  /// Of all volumes by default.
  [[nodiscard]] Result<> sync(std::optional<std::size_t> volume);
  [[nodiscard]] client::Statistics statistics() const;

 private:
  using Lock = std::unique_lock<std::mutex>;

  [[nodiscard]] Result<Members> connect(const std::vector<std::string>& uris,
                                        std::chrono::milliseconds timeout);
  /// For each volume, the position of its shard.
  [[nodiscard]] Result<std::vector<std::size_t>> find_shards(const Members& members);
  void start(const Members& members);

  [[nodiscard]] Result<> check_range(std::size_t volume, Range range) const;
  [[nodiscard]] Result<> make_room(std::size_t bytes);
  /// Runs the request's `act` under the lock, at an instant when the cache has all that it needs.
  [[nodiscard]] Result<> serve(CacheState::Request request);
  /// Gives up after the timeout, but only while write-back is in trouble.
  [[nodiscard]] Result<> await(Lock& lock, const std::function<bool()>& is_done);

  std::vector<std::unique_ptr<Member>> named_;
  std::deque<RemoteVolume> volumes_;
  std::unique_ptr<CacheState> state_;
  /// Last, so that they end before what they use.
  std::vector<std::jthread> threads_;
};

}  // namespace varve
