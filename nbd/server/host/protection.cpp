#include "nbd/server/host/protection.h"

#include <set>

namespace varve {

Task<Result<>> check_has_no_protected_snapshot(Ring& ring, std::string path, const Store* heir) {
  const HostOptions reading{.files = {.read_only = true}};
  const Result<std::unique_ptr<Store>> store = co_await open_store(ring, path, reading);
  if (!store) co_return Result<>();
  std::set<std::uint64_t> inherited;
  for (const std::string& name :
       heir != nullptr ? heir->shard_names() : std::vector<std::string>()) {
    const ShardInfo shard = heir->shard(name).value_or(ShardInfo{});
    for (const SnapshotInfo& snapshot : shard.snapshots) inherited.insert(snapshot.nonce);
  }
  Result<> verdict;
  for (const std::string& name : (*store)->shard_names()) {
    const ShardInfo shard = (*store)->shard(name).value_or(ShardInfo{});
    for (const SnapshotInfo& snapshot : shard.snapshots) {
      if (!snapshot.is_protected || inherited.contains(snapshot.nonce)) continue;
      verdict = fail(Errc::not_permitted,
                     "{} holds the protected snapshot {} of {}; 'varve protect --off' lifts that",
                     quote_path(path), raw(snapshot.epoch), quote(name));
    }
  }
  std::ignore = co_await (*store)->close();
  co_return verdict;
}

}  // namespace varve
