#include "nbd/client/cache/space_grants.h"

namespace varve {
namespace {

/// Each step makes the application wait for the batch in progress, so the steps are large.
constexpr std::uint64_t kFirstGrantBytes = 16 * kMiB;
constexpr std::uint64_t kGrantGrowth = 4;

}  // namespace

std::uint64_t SpaceGrants::granted_for(std::size_t volume) const {
  const auto& grants = members_[state_.shard_of[volume]]->state().grants;
  if (!grants) return CacheState::kNoLimit;
  const auto found = grants->find(volumes_[volume].name());
  return found == grants->end() ? 0 : found->second;
}

void SpaceGrants::learn(const ShardSet& shards) {
  const std::scoped_lock lock(state_.mutex);
  for (const std::size_t volume : state_.volumes_of(shards)) {
    state_.granted[volume] = granted_for(volume);
  }
}

Result<> SpaceGrants::ask(std::size_t volume, std::uint64_t least, std::uint64_t wanted) {
  const std::size_t shard = state_.shard_of[volume];
  VARVE_TRY(members_[shard]->order(GroupGrantRequest{.volume = volumes_[volume].name(),
                                                     .least_bytes = least,
                                                     .wanted_bytes = wanted,
                                                     .wait_ms = state_.options.timeout / 2}));
  const std::scoped_lock lock(state_.mutex);
  state_.granted[volume] = granted_for(volume);
  return {};
}

Result<> SpaceGrants::restore(const ShardSet& shards) {
  for (const std::size_t volume : state_.volumes_of(shards)) {
    std::unique_lock lock(state_.mutex);
    const std::uint64_t before = std::exchange(state_.granted[volume], granted_for(volume));
    const std::uint64_t owed = state_.logs.grant_bytes(volume);
    lock.unlock();
    if (owed <= granted_for(volume)) continue;
    // Compressed, the batch may well fit without a grant.
    Result<> asked = ask(volume, owed, before);
    if (!asked && asked.error().code != Errc::no_space) return asked;
  }
  return {};
}

Result<> SpaceGrants::extend(const CacheState::Needs& needs) {
  for (const auto& [volume, bytes] : needs) {
    std::unique_lock lock(state_.mutex);
    const std::uint64_t least = state_.logs.grant_bytes(volume) + bytes;
    lock.unlock();
    if (least <= granted_for(volume)) continue;
    const std::uint64_t wanted = std::max(kFirstGrantBytes, kGrantGrowth * least);
    VARVE_TRY(
        ask(volume, least, std::min<std::uint64_t>(wanted, state_.options.cache_bytes / 2 * 3)));
  }
  return {};
}

Result<> SpaceGrants::trim(const ShardSet& shards) {
  for (const std::size_t volume : state_.volumes_of(shards)) {
    const std::uint64_t granted = granted_for(volume);
    std::unique_lock lock(state_.mutex);
    const std::uint64_t owed = state_.logs.grant_bytes(volume);
    if (granted == CacheState::kNoLimit || granted <= owed) continue;
    state_.granted[volume] = owed;
    lock.unlock();
    VARVE_TRY(ask(volume, owed, owed));
  }
  return {};
}

}  // namespace varve
