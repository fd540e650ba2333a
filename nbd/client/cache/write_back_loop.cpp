#include "nbd/client/cache/write_back_loop.h"

#include "nbd/client/group/members.h"
#include "nbd/client/group/recover.h"
#include "store/api/limits.h"

namespace varve {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::milliseconds kFirstRetryPause{2};
constexpr unsigned kMaxRetryDoublings = 8;
/// From then on a batch goes without the shards that it does not touch, which may be the cause.
constexpr unsigned kFailuresBeforeNarrowing = 4;
/// Of one member's part of a batch. In hexadecimal, that still leaves room in a control request.
constexpr std::uint64_t kMaxSmallBatchBytes = 16 * kKiB;
constexpr std::chrono::seconds kIdleGrantTime{1};

}  // namespace

ChangeLogs::Cut WriteBackLoop::roots(const ShardSet& leaving) const {
  const ChangeLogs& logs = state_.logs;
  const Clock::time_point now = Clock::now();
  const std::chrono::milliseconds max_age = state_.options.max_age;
  Clock::time_point until = Clock::time_point::min();
  // Going beyond the one change that is due keeps a steady writer's batches from being tiny.
  if (now - logs.oldest().value_or(now) >= max_age) until = now - (max_age / 2);
  if (state_.cached_bytes() >= state_.options.cache_bytes / 2) until = now;

  ChangeLogs::Cut cut = logs.made_until(until);
  for (std::size_t volume = 0; volume < cut.size(); ++volume) {
    cut[volume] = std::max(cut[volume], state_.demanded[volume]);
  }
  for (const std::size_t shard : leaving) {
    for (const std::size_t volume : state_.shards[shard].volumes) cut[volume] = logs.newest(volume);
  }
  return cut;
}

bool WriteBackLoop::has_work() const {
  const ChangeLogs::Cut cut = roots({});
  for (std::size_t volume = 0; volume < cut.size(); ++volume) {
    if (cut[volume] > state_.logs.committed(volume)) return true;
  }
  const auto has_update = [](const CacheState::Shard& shard) {
    return shard.is_lost || shard.is_wanted;
  };
  return state_.is_stopping || !state_.requests.empty() ||
         std::ranges::any_of(state_.shards, has_update);
}

ShardSet WriteBackLoop::next_batch(const ShardSet& leaving) {
  const std::scoped_lock lock(state_.mutex);
  if (!state_.logs.has_batch()) state_.logs.make_batch(roots(leaving));
  ShardSet touched;
  for (std::size_t shard = 0; shard < state_.shards.size(); ++shard) {
    for (const std::size_t volume : state_.shards[shard].volumes) {
      if (!state_.logs.batch(volume).pieces().empty()) touched.insert(shard);
    }
  }
  return touched;
}

void WriteBackLoop::end_batch(SentBytes sent) {
  std::unique_lock lock(state_.mutex);
  std::vector<PieceMap> memory = state_.logs.end_batch();
  client::Statistics& totals = state_.statistics;
  ++totals.batches;
  totals.logical_bytes += sent.logical;
  totals.wire_bytes += sent.wire;
  totals.epoch = raw(std::exchange(round_, {}).epoch);
  lock.unlock();
  memory.clear();
  failures_ = 0;
  lock.lock();
  state_.last_error.reset();
  state_.has_update.notify_all();
}

std::vector<std::size_t> WriteBackLoop::changed_volumes(const ShardSet& shards) const {
  std::vector<std::size_t> changed = state_.volumes_of(shards);
  std::erase_if(changed,
                [this](std::size_t volume) { return state_.logs.batch(volume).pieces().empty(); });
  return changed;
}

bool WriteBackLoop::is_small(const ShardSet& shards) const {
  return std::ranges::all_of(shards, [this](std::size_t shard) {
    std::uint64_t bytes = 0;
    for (const std::size_t volume : changed_volumes({shard})) {
      const PieceMap& batch = state_.logs.batch(volume);
      bytes += kMaxNameBytes + batch.data_bytes() + (batch.pieces().size() * kMaxPieceHeaderBytes);
    }
    return bytes <= kMaxSmallBatchBytes && claims_.member(shard).state().takes_group_batch;
  });
}

Result<SentBytes> WriteBackLoop::prepare_at_once(const ShardSet& shards) {
  SentBytes total;
  std::map<const Member*, GroupBatchRequest> requests;
  for (const std::size_t changed : changed_volumes(shards)) {
    RemoteVolume& volume = volumes_[changed];
    const PieceMap& batch = state_.logs.batch(changed);
    Result<Blob> bundle = volume.pack(batch, round_.writer);
    if (!bundle) return with_context(volume.uri(), bundle.error());
    total = {total.logical + batch.data_bytes(), total.wire + (2 * bundle->size())};
    requests[&claims_.member(state_.shard_of[changed])].bundles[volume.name()] = {
        std::move(*bundle)};
  }
  const Members members = claims_.members_of(shards);
  const Result<> prepared = order_each(members, [&](Member& member) {
    requests[&member].round = round_;
    return member.start_order(std::move(requests[&member]));
  });
  if (prepared) return total;
  // Later on, nobody could tell without the member that has failed.
  std::ignore = order_all(members, GroupCancelRequest{.round = round_.id});
  return failure_of(prepared);
}

Result<SentBytes> WriteBackLoop::prepare_in_steps(const ShardSet& shards) {
  const Members members = claims_.members_of(shards);
  const std::vector<std::size_t> changed = changed_volumes(shards);
  VARVE_TRY(order_all(members, GroupBeginRequest{.round = round_}));
  std::vector<SentBytes> sent(changed.size());
  VARVE_TRY(in_parallel(changed.size(), [&](std::size_t i) -> Result<> {
    RemoteVolume& volume = volumes_[changed[i]];
    const Result<SentBytes> bytes = volume.send(state_.logs.batch(changed[i]), round_.writer);
    if (!bytes) return with_context(volume.uri(), bytes.error());
    sent[i] = *bytes;
    return {};
  }));
  // No member is prepared until all have their data, so a half-sent batch is never in doubt.
  VARVE_TRY(order_all(members, GroupSealRequest{.round = round_.id}));
  SentBytes total;
  for (const SentBytes& part : sent) total = {total.logical + part.logical, total.wire + part.wire};
  return total;
}

Result<SentBytes> WriteBackLoop::commit_batch(const ShardSet& shards) {
  Result<SentBytes> sent = is_small(shards) ? prepare_at_once(shards) : prepare_in_steps(shards);
  VARVE_TRY(sent);
  const Members members = claims_.members_of(shards);
  if (!members.front()->state().has_committed(round_.id)) {
    VARVE_TRY(order_all(members, GroupDecideRequest{.round = round_.id}));
  }
  if (round_.is_partial) std::ignore = settle(members, round_.id, {});
  claims_.grants().learn(shards);
  return sent;
}

Result<> WriteBackLoop::write_back(const ShardSet& touched) {
  const auto has_committed = [&](std::size_t shard) {
    return claims_.member(shard).state().group.last_batch == round_.id;
  };
  // The try that seemed to fail may have been finished since.
  if (round_.id != RoundId{} && std::ranges::all_of(touched, has_committed)) {
    end_batch({});
    return {};
  }

  const ShardSet shards = claims_.ready();
  round_ = new_round(claims_.members_of(shards));
  round_.epoch = next(round_.epoch);
  if (writer_ == BatchWriterId{}) writer_ = BatchWriterId{raw(round_.id)};
  round_.writer = writer_;
  round_.is_transient = !state_.options.keep_snapshots;
  round_.is_partial = shards.size() < state_.shards.size();
  claims_.expect(shards, round_.id);

  {
    const std::scoped_lock lock(state_.mutex);
    state_.last_error.reset();
  }
  return commit_batch(shards).map([this](SentBytes sent) { end_batch(sent); });
}

Result<bool> WriteBackLoop::step() {
  const ShardSet touched = next_batch(claims_.yield_claims());
  if (touched.empty() && trim_at_ && *trim_at_ <= Clock::now()) {
    trim_at_.reset();
    state_.memory.free_spare_pages();
    VARVE_TRY(claims_.grants().trim(claims_.ready()));
  }
  if (touched.empty()) return claims_.serve_request();
  trim_at_.reset();
  const Result<bool> is_ready = claims_.acquire(touched);
  VARVE_TRY(is_ready);
  if (!*is_ready) return true;
  VARVE_TRY(write_back(touched));
  // A steady writer must not keep other calls from their shards.
  std::ignore = claims_.yield_claims();
  return claims_.serve_request().map([](bool /*had_one*/) { return true; });
}

void WriteBackLoop::recover_from(const Error& error) {
  writer_ = {};
  {
    std::unique_lock lock(state_.mutex);
    state_.last_error = error;
    state_.has_update.notify_all();
    state_.has_work.wait_for(lock,
                             kFirstRetryPause * (1U << std::min(failures_, kMaxRetryDoublings)),
                             [this] { return state_.is_stopping; });
    if (state_.is_stopping) return;
  }
  claims_.look_again();
  if (++failures_ < kFailuresBeforeNarrowing) return;
  for (const std::size_t shard : claims_.ready()) claims_.release(shard);
}

void WriteBackLoop::rest(std::unique_lock<std::mutex>& lock) {
  const auto has_grant = [this](std::size_t volume) {
    return state_.granted[volume] != 0 && state_.granted[volume] != CacheState::kNoLimit;
  };
  if (const std::optional<Clock::time_point> oldest = state_.logs.oldest()) {
    trim_at_.reset();
    state_.has_work.wait_until(lock, *oldest + state_.options.max_age);
  } else if (state_.memory.has_spare_pages() ||
             std::ranges::any_of(state_.volumes_of(claims_.ready()), has_grant)) {
    trim_at_ = trim_at_.value_or(Clock::now() + kIdleGrantTime);
    state_.has_work.wait_until(lock, trim_at_.value());
  } else {
    state_.has_work.wait(lock);
  }
}

void WriteBackLoop::run() {
  std::unique_lock lock(state_.mutex);
  while (!state_.is_stopping) {
    lock.unlock();
    Result<bool> is_busy;
    try {
      is_busy = step();
    } catch (const std::exception& error) {
      is_busy = fail(Errc::io, "write-back failed: {}", error.what());
    }
    if (!is_busy && is_busy.error().code != Errc::exists) recover_from(is_busy.error());
    lock.lock();
    if (!is_busy && is_busy.error().code == Errc::exists) {
      state_.last_error = is_busy.error();
      break;
    }
    if (!is_busy.value_or(true) && !has_work()) rest(lock);
  }
  state_.is_stopping = true;
  state_.has_update.notify_all();
  state_.has_claims.notify_all();
  lock.unlock();
  for (std::size_t shard = 0; shard < state_.shards.size(); ++shard) {
    claims_.member(shard).disconnect();
  }
}

}  // namespace varve
