#include "nbd/client/cache/claim_renewal.h"

namespace varve {

void renew_claims(CacheState& state, std::size_t shard, Member member, const std::string& name) {
  std::unique_lock lock(state.mutex);
  CacheState::Shard& kept = state.shards[shard];
  while (true) {
    state.has_claims.wait(
        lock, [&] { return state.is_stopping || (kept.claim != ClaimId{} && !kept.is_lost); });
    if (state.is_stopping) return;
    const ClaimId claim = kept.claim;
    const bool was_wanted = kept.is_wanted;
    const GroupWatchRequest request{{name, claim}, was_wanted};
    lock.unlock();
    Result<GroupWatchReply> reply = member.call(request);
    // This connection may be older than the claim, and than the server.
    if (!reply && reply.error().code == Errc::closed) reply = member.call(request);
    lock.lock();
    if (kept.claim != claim) continue;
    kept.is_lost = !reply;
    kept.is_wanted = reply && reply->wanted;
    if (kept.is_lost || kept.is_wanted != was_wanted) state.has_work.notify_one();
  }
}

}  // namespace varve
