#include "store/schedule/claims.h"

#include "store/api/names.h"

namespace varve {
namespace {

/// A connection cannot end while its call waits, and a claim ends with its connection.
constexpr Duration kLongestWatch = std::chrono::milliseconds(250);

}  // namespace

Result<Claims::Claim*> Claims::find(const std::string& shard, ClaimId claim) {
  const auto found = claims_.find(shard);
  if (found != claims_.end() && found->second.id == claim) return &found->second;
  return fail(Errc::busy, "the claim on {} has expired", quote(shard));
}

Task<ClaimId> Claims::take(std::string shard, Duration term, Duration timeout) {
  const Instant deadline = executor_.now() + std::min(timeout, kLongestWatch);
  while (is_claimed(shard)) {
    if (!std::exchange(claims_.at(shard).is_wanted, true)) changed_.notify_all();
    if (executor_.now() >= deadline) co_return ClaimId{};
    co_await changed_.wait_until(deadline);
  }
  if (is_stopped_) co_return ClaimId{};
  const ClaimId id{executor_.random() | 1U};
  claims_[shard] = {.id = id, .term = term};
  std::ignore = renew(shard, id);
  co_return id;
}

Result<> Claims::renew(const std::string& shard, ClaimId claim) {
  return find(shard, claim).map([&](Claim* held) {
    executor_.cancel_timer(held->expiry);
    held->expiry = executor_.start_timer(executor_.now() + held->term,
                                         [this, shard, claim] { release(shard, claim); });
  });
}

Task<Result<bool>> Claims::watch(std::string shard, ClaimId claim, bool known) {
  VARVE_CO_TRY(renew(shard, claim));
  const Instant deadline = executor_.now() + std::min(claims_.at(shard).term / 4, kLongestWatch);
  while (true) {
    const Result<Claim*> held = find(shard, claim);
    VARVE_CO_TRY(held);
    if ((*held)->is_wanted != known || executor_.now() >= deadline) co_return (*held)->is_wanted;
    co_await changed_.wait_until(deadline);
  }
}

void Claims::release(const std::string& shard, ClaimId claim) {
  const Result<Claim*> held = find(shard, claim);
  if (!held) return;
  executor_.cancel_timer((*held)->expiry);
  claims_.erase(shard);
  on_end_(shard, claim);
  changed_.notify_all();
}

void Claims::stop() {
  is_stopped_ = true;
  const std::map<std::string, Claim> held = claims_;
  for (const auto& [shard, claim] : held) release(shard, claim.id);
}

}  // namespace varve
