#include "nbd/client/cache/shard_claims.h"

#include "nbd/client/group/recover.h"

namespace varve {

ShardSet ShardClaims::held() const {
  ShardSet shards;
  for (std::size_t shard = 0; shard < members_.size(); ++shard) {
    if (member(shard).claim() != ClaimId{}) shards.insert(shard);
  }
  return shards;
}

ShardSet ShardClaims::ready() const {
  ShardSet shards = held();
  std::erase_if(
      shards, [this](std::size_t shard) { return member(shard).state().group.round.has_value(); });
  return shards;
}

Members ShardClaims::members_of(const ShardSet& shards) const {
  Members members;
  for (const std::size_t shard : shards) members.push_back(members_[shard]);
  return members;
}

void ShardClaims::publish(std::size_t shard) {
  const std::scoped_lock lock(state_.mutex);
  CacheState::Shard& shown = state_.shards[shard];
  const ClaimId claim = member(shard).claim();
  if (claim == ClaimId{} && state_.is_clean(shard)) shown.is_open = false;
  if (std::exchange(shown.claim, claim) == claim) return;
  shown.is_lost = shown.is_wanted = false;
  state_.has_claims.notify_all();
}

void ShardClaims::release(std::size_t shard) {
  {
    const std::scoped_lock lock(state_.mutex);
    if (!state_.is_clean(shard)) return;
    state_.shards[shard].is_open = false;
  }
  member(shard).release();
  publish(shard);
}

ShardSet ShardClaims::yield_claims() {
  ShardSet leaving;
  for (std::size_t shard = 0; shard < members_.size(); ++shard) {
    std::unique_lock lock(state_.mutex);
    CacheState::Shard& shown = state_.shards[shard];
    if (shown.is_lost) member(shard).disconnect();
    const bool leaves = shown.is_wanted && !pinned_.contains(shard);
    if (leaves) shown.is_open = false;
    // A grant ends with its claim, so what is cached goes while there still is space.
    if (member(shard).claim() == ClaimId{} && !state_.is_clean(shard)) leaving.insert(shard);
    lock.unlock();
    if (leaves) release(shard);
    if (leaves && member(shard).claim() != ClaimId{}) leaving.insert(shard);
    publish(shard);
  }
  return leaving;
}

Result<> ShardClaims::claim(std::size_t shard) {
  Member& wanted = member(shard);
  Result<bool> is_taken = wanted.take_claim(state_.options.lease, /*waits=*/false);
  if (is_taken == false) {
    // Its holder may be waiting for one of these, and this thread cannot give way while it waits.
    for (std::size_t later = shard + 1; later < members_.size(); ++later) release(later);
    is_taken = wanted.take_claim(state_.options.lease, /*waits=*/true);
  }
  publish(shard);
  VARVE_TRY(is_taken);
  if (*is_taken) return {};
  const std::scoped_lock lock(state_.mutex);
  state_.last_error =
      wanted
          .with_context(
              {Errc::busy, "another client has the claim on this shard and has not released it"})
          .value();
  state_.has_update.notify_all();
  return {};
}

void ShardClaims::add_peers(ShardSet& shards) const {
  for (const std::size_t finder : held()) {
    const Round round = member(finder).state().group.round.value_or(Round{});
    for (std::size_t shard = 0; shard < members_.size(); ++shard) {
      const MemberId id = member(shard).state().id;
      if (std::ranges::count(round.members, id, &GroupMember::id) > 0) shards.insert(shard);
    }
  }
}

Result<> ShardClaims::check_nobody_wrote(const ShardSet& shards) {
  const std::scoped_lock lock(state_.mutex);
  for (const std::size_t shard : shards) {
    const RoundId latest = member(shard).state().group.last_batch;
    KnownBatches& known = batches_[shard];
    if (latest != known.seen && latest != known.tried && !state_.is_clean(shard)) {
      return member(shard).with_context({Errc::exists,
                                         "another client wrote to this shard while this one was "
                                         "disconnected; changes since the last sync "
                                         "may be lost, so open the cache again"});
    }
    known.seen = latest;
  }
  return {};
}

Result<bool> ShardClaims::acquire(ShardSet wanted) {
  // What is held often decides a round. Only otherwise are its other members needed.
  Result<Resolution> resolved = resolve(members_of(held()));
  if (!resolved && resolved.error().code != Errc::busy) return failure_of(resolved);
  add_peers(wanted);
  const ShardSet claimed = held();
  const auto missing =
      std::ranges::find_if(wanted, [&](std::size_t shard) { return !claimed.contains(shard); });
  pinned_ = ShardSet(wanted.begin(), missing);
  if (missing != wanted.end()) {
    // Holding on to the shard until the next step is what lets this client have its turn.
    pinned_.insert(*missing);
    const Result<> asked = claim(*missing);
    if (!asked) pinned_.clear();
    return asked.map([] { return false; });
  }
  pinned_.clear();
  VARVE_TRY(resolved);
  VARVE_TRY(check_nobody_wrote(ready()));
  VARVE_TRY(grants_.restore(ready()));
  return true;
}

Result<bool> ShardClaims::find_space_for(CacheState::Request& request) {
  const Result<> extended = grants_.extend(request.needs);
  if (extended || extended.error().code != Errc::no_space) return extended.map([] { return true; });
  if (!std::exchange(request.has_waited, true)) {
    // A grant must allow for the worst, and what is cached usually takes less.
    const std::scoped_lock lock(state_.mutex);
    for (std::size_t volume = 0; volume < state_.demanded.size(); ++volume) {
      state_.demanded[volume] = state_.logs.newest(volume);
    }
    return false;
  }
  VARVE_TRY(grants_.trim(ready()));
  return grants_.extend(request.needs).map([] { return true; });
}

Result<bool> ShardClaims::serve_request() {
  std::unique_lock lock(state_.mutex);
  if (state_.requests.empty()) {
    pinned_.clear();
    return false;
  }
  const std::shared_ptr<CacheState::Request> oldest = state_.requests.front();
  const ShardSet& wanted = oldest->shards;
  // A shard that is being given up goes first, or its new owner would never get it.
  const auto is_leaving = [&](std::size_t shard) {
    return state_.shards[shard].is_wanted && !pinned_.contains(shard);
  };
  if (std::ranges::any_of(wanted, is_leaving)) return true;
  lock.unlock();
  const Result<bool> is_ready = acquire(wanted);
  VARVE_TRY(is_ready);
  if (!*is_ready) return true;
  Result<bool> has_space = find_space_for(*oldest);
  if (!has_space && has_space.error().code != Errc::no_space) return has_space;
  if (has_space == false) return true;

  lock.lock();
  state_.last_error.reset();
  for (const std::size_t shard : wanted) state_.shards[shard].is_open = true;
  std::erase_if(state_.requests, [&](const std::shared_ptr<CacheState::Request>& request) {
    const bool is_refused = request == oldest && !has_space;
    if (is_refused && !request->frees_space) {
      request->outcome = failure_of(has_space);
    } else if (is_refused || (std::ranges::includes(wanted, request->shards) &&
                              state_.has_grants_for(request->needs))) {
      request->act();
      request->outcome.emplace();
    }
    return request->outcome.has_value();
  });
  state_.has_update.notify_all();
  return true;
}

void ShardClaims::expect(const ShardSet& shards, RoundId batch) {
  for (const std::size_t shard : shards) batches_[shard].tried = batch;
}

void ShardClaims::look_again() { std::ignore = on_each(members_of(held()), &Member::look); }

}  // namespace varve
