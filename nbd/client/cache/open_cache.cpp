#include "nbd/client/cache/open_cache.h"

#include "iouring/blocked_signals.h"
#include "nbd/client/cache/write_back_loop.h"
#include "nbd/client/group/member.h"
#include "nbd/protocol/control/group_messages.h"
#include "store/api/limits.h"

namespace varve {
namespace {

constexpr std::chrono::milliseconds kReadRetryPause{20};

/// Renews the claim on one shard, from a thread and a connection of its own, so that a long batch
/// cannot let it run out. It also learns when another client wants the shard.
/// Returns when the cache stops.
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

Result<> check_options(const client::Options& options) {
  if (options.cache_bytes < kMiB) return fail(Errc::invalid, "the cache needs at least 1 MiB");
  if (options.max_age.count() <= 0 || options.max_age > std::chrono::years(1)) {
    return fail(Errc::invalid, "max_age must lie between 1 ms and a year");
  }
  if (std::min(options.timeout, options.lease) < kShortestGroupTimeout ||
      std::max(options.timeout, options.lease) > kLongestGroupTimeout) {
    return fail(Errc::invalid, "timeout and lease must lie between 500 ms and {} minutes",
                kLongestGroupTimeout.count());
  }
  return {};
}

}  // namespace

Result<> OpenCache::open(const std::vector<std::string>& uris, const client::Options& options) {
  VARVE_TRY(check_options(options));
  const Result<Members> members = connect(uris, options.timeout);
  VARVE_TRY(members);
  Result<std::vector<std::size_t>> shards = find_shards(*members);
  VARVE_TRY(shards);
  state_ = std::make_unique<CacheState>(options, std::move(*shards), members->size());
  start(*members);
  return {};
}

Result<Members> OpenCache::connect(const std::vector<std::string>& uris,
                                   std::chrono::milliseconds timeout) {
  for (const std::string& uri : uris) {
    VARVE_TRY(check_is_uri(uri));
    named_.push_back(std::make_unique<Member>(uri, timeout));
    volumes_.emplace_back(uri, timeout);
  }
  Result<Members> members = gather(named_);
  VARVE_TRY(members);
  VARVE_TRY(in_parallel(uris.size(), [&](std::size_t i) {
    return volumes_[i].open(named_[i]->name()).or_else([&](const Error& error) -> Result<> {
      return with_context(uris[i], error);
    });
  }));
  return members;
}

Result<std::vector<std::size_t>> OpenCache::find_shards(const Members& members) {
  std::vector<std::size_t> shards;
  std::set<std::pair<std::size_t, std::string>> seen;
  for (std::size_t i = 0; i < named_.size(); ++i) {
    const Member* member = find_member(members, named_[i]->state().id);
    shards.push_back(
        static_cast<std::size_t>(std::ranges::find(members, member) - members.begin()));
    if (member != named_[i].get()) named_[i]->disconnect();
    if (!seen.emplace(shards.back(), volumes_[i].name()).second) {
      return named_[i]->with_context({Errc::invalid, "this volume is named twice"});
    }
  }
  return shards;
}

void OpenCache::start(const Members& members) {
  const BlockedSignals blocked;
  for (std::size_t shard = 0; shard < members.size(); ++shard) {
    threads_.emplace_back(renew_claims, std::ref(*state_), shard,
                          Member(members[shard]->uri(), state_->options.timeout),
                          members[shard]->state().shard);
  }
  threads_.emplace_back([this, members] { WriteBackLoop(*state_, members, volumes_).run(); });
}

OpenCache::~OpenCache() {
  if (!state_) return;
  const std::scoped_lock lock(state_->mutex);
  state_->is_stopping = true;
  state_->has_work.notify_all();
  state_->has_claims.notify_all();
}

std::uint64_t OpenCache::size(std::size_t volume) const {
  return volume < volumes_.size() ? volumes_[volume].size() : 0;
}

Result<> OpenCache::check_range(std::size_t volume, Range range) const {
  if (volume >= volumes_.size()) {
    return fail(Errc::invalid, "there is no volume {}; the cache has {}", volume, volumes_.size());
  }
  if (range.lies_within(size(volume))) return {};
  return with_context(volumes_[volume].uri(),
                      {Errc::invalid, "the range lies past the end of the volume"});
}

Result<> OpenCache::await(Lock& lock, const std::function<bool()>& is_done) {
  std::optional<std::chrono::steady_clock::time_point> deadline;
  while (!state_->is_stopping) {
    if (is_done()) return {};
    const auto now = std::chrono::steady_clock::now();
    if (!deadline) {
      deadline = now + state_->options.timeout;
      state_->has_work.notify_one();
    }
    if (now < *deadline) {
      state_->has_update.wait_until(lock, *deadline);
    } else if (state_->last_error) {
      break;
    } else {
      state_->has_update.wait(lock);
    }
  }
  Error error = state_->last_error.value_or(Error{Errc::closed, "the cache is closed"});
  // The call itself was sound, whatever a server thought of the write-back.
  if (error.code == Errc::invalid) error.code = Errc::io;
  return Failure(std::move(error));
}

Result<> OpenCache::serve(CacheState::Request request) {
  Lock lock(state_->mutex);
  const auto is_open = [this](std::size_t shard) { return state_->shards[shard].is_open; };
  if (!state_->is_stopping && std::ranges::all_of(request.shards, is_open) &&
      state_->has_grants_for(request.needs)) {
    request.act();
    return {};
  }
  const auto waiting = std::make_shared<CacheState::Request>(std::move(request));
  state_->requests.push_back(waiting);
  const Result<> served = await(lock, [&waiting] { return waiting->outcome.has_value(); });
  state_->requests.remove(waiting);
  return waiting->outcome.value_or(served);
}

Result<> OpenCache::read(std::size_t volume, std::uint64_t offset, MutableBytes into) {
  VARVE_TRY(check_range(volume, {offset, into.size()}));
  // The cache comes first: what it lacks at that instant is on the server by then.
  std::vector<Range> missing;
  VARVE_TRY(serve({.shards = {state_->shard_of[volume]},
                   .act = [&] { missing = state_->logs.read(volume, offset, into); }}));
  const auto deadline = std::chrono::steady_clock::now() + state_->options.timeout;
  while (!missing.empty()) {
    const Result<> fetched = volumes_[volume].read(missing, offset, into);
    if (fetched) break;
    if (std::chrono::steady_clock::now() >= deadline) {
      return with_context(volumes_[volume].uri(), {Errc::io, fetched.error().message});
    }
    std::this_thread::sleep_for(kReadRetryPause);
  }
  return {};
}

Result<> OpenCache::make_room(std::size_t bytes) {
  Lock lock(state_->mutex);
  return await(lock, [&] { return state_->cached_bytes() + bytes <= state_->options.cache_bytes; });
}

Result<> OpenCache::apply(std::span<const client::Change> unit) {
  const std::size_t half = state_->options.cache_bytes / 2;
  std::size_t bytes = 0;
  for (const client::Change& change : unit) {
    VARVE_TRY(check_range(change.volume, {change.offset, change.length}));
    bytes += ChangeLogs::kChangeOverheadBytes + (change.data == nullptr ? 0 : change.length);
    if (bytes > half) {
      return fail(Errc::invalid, "an atomic unit may take at most half of the cache, {} bytes",
                  half);
    }
  }
  VARVE_TRY(make_room(bytes));

  CacheState::Request request{.frees_space = true};
  std::vector<CachedChange> changes;
  for (const client::Change& change : unit) {
    if (change.length == 0) continue;
    request.shards.insert(state_->shard_of[change.volume]);
    request.needs[change.volume] += grant_bytes_for(change.data == nullptr ? 0 : change.length);
    if (change.data != nullptr || change.length < kLeastFreeingBytes) request.frees_space = false;
    changes.push_back({change.volume, {change.offset, change.length}});
    if (change.data != nullptr)
      changes.back().data = state_->memory.copy_of({change.data, change.length});
  }
  request.act = [&] {
    const bool starts_clock = !state_->logs.oldest();
    state_->logs.append(std::move(changes), std::chrono::steady_clock::now());
    if (starts_clock || state_->cached_bytes() >= half) state_->has_work.notify_one();
  };
  return serve(std::move(request));
}

Result<> OpenCache::sync(std::optional<std::size_t> volume) {
  if (volume) VARVE_TRY(check_range(*volume, {}));
  Lock lock(state_->mutex);
  ChangeLogs::Cut wanted(volumes_.size());
  for (std::size_t i = 0; i < wanted.size(); ++i) {
    if (volume.value_or(i) == i) state_->demanded[i] = wanted[i] = state_->logs.newest(i);
  }
  return await(lock, [&] {
    for (std::size_t i = 0; i < wanted.size(); ++i) {
      if (state_->logs.committed(i) < wanted[i]) return false;
    }
    return true;
  });
}

client::Statistics OpenCache::statistics() const {
  const std::scoped_lock lock(state_->mutex);
  client::Statistics statistics = state_->statistics;
  statistics.cached_bytes = state_->cached_bytes();
  return statistics;
}

}  // namespace varve
