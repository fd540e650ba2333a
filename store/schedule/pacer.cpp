#include "store/schedule/pacer.h"

#include <algorithm>

#include "store/schedule/retention.h"

namespace varve {

bool Pacer::is_obsolete() const { return ticks_.running() == 0 && !store_.shard_summary(shard_); }

Task<> Pacer::take_turn() {
  while (busy_) co_await changed_.wait();
  busy_ = true;
}

Task<> Pacer::take_turn_between_batches() {
  constexpr std::chrono::seconds kTimeout{10};
  const Instant deadline = executor_.now() + kTimeout;
  co_await take_turn();
  while (claims_.is_claimed(shard_) && executor_.now() < deadline &&
         store_.shard_summary(shard_).value_or(ShardInfo{}).has_batch) {
    end_turn();
    // A claim can end without a command.
    co_await store_.commanded().wait_until(executor_.now() + std::chrono::milliseconds(100));
    co_await take_turn();
  }
}

void Pacer::end_turn() {
  busy_ = false;
  changed_.notify_all();
}

Task<Result<>> Pacer::apply(Task<Result<>> command) {
  co_await take_turn();
  Result<> result = co_await command;
  if (result) co_await follow_up();
  end_turn();
  co_return result;
}

Task<Result<CommitOutcome>> Pacer::commit(CommitOptions options, bool at_once) {
  const bool wants_snapshot = !options.flush_only;
  co_await take_turn_between_batches();
  Result<CommitOutcome> outcome = co_await close_epoch(std::move(options), at_once);
  end_turn();
  if (!outcome || outcome->snapshot || !wants_snapshot) co_return outcome;

  Waiter waiter{.epoch = outcome->closed};
  const Result<Epoch> cover = co_await await_cover(waiter);
  VARVE_CO_TRY(cover);
  outcome->snapshot = *cover;
  co_return outcome;
}

Task<Result<CommitOutcome>> Pacer::close_epoch(CommitOptions options, bool at_once) {
  const Result<ShardInfo> shard = store_.shard_summary(shard_);
  VARVE_CO_TRY(shard);
  const bool repeated = options.epoch && *options.epoch <= shard->hce;
  // A label names one point in time, and a snapshot has one label, so it cannot share a snapshot.
  const bool may_wait = !at_once && !repeated && !stopping_ && options.label.empty();
  if (may_wait && executor_.now() < next_snapshot_) options.flush_only = true;

  const bool flush_only = options.flush_only;
  Result<Epoch> closed;
  if (flush_only || repeated) {
    closed = co_await store_.commit(shard_, std::move(options));
  } else {
    closed = co_await take_snapshot(std::move(options));
  }
  VARVE_CO_TRY(closed);
  CommitOutcome outcome{.closed = *closed};
  if (!flush_only) outcome.snapshot = *closed;
  co_return outcome;
}

Task<Result<Epoch>> Pacer::take_snapshot(CommitOptions options) {
  const Instant began = executor_.now();
  Result<Epoch> epoch = co_await store_.commit(shard_, std::move(options));
  if (epoch) {
    next_snapshot_ = began + options_.min_snapshot_interval;
    co_await follow_up();
  }
  co_return epoch;
}

Task<Result<Epoch>> Pacer::await_cover(Waiter& waiter) {
  const auto entry = waiters_.insert(waiters_.end(), &waiter);
  while (!waiter.outcome) {
    if (!stopping_ && executor_.now() < next_snapshot_) {
      co_await changed_.wait_until(next_snapshot_);
    } else if (busy_) {
      co_await changed_.wait();
    } else {
      co_await take_turn();
      co_await cover_waiters();
      end_turn();
    }
  }
  waiters_.erase(entry);
  co_return *waiter.outcome;
}

// Commits the newest closed epoch, so that no write of the staging epoch gets in.
Task<> Pacer::cover_waiters() {
  const Result<ShardInfo> shard = store_.shard_summary(shard_);
  decide_outcomes(shard);
  if (!shard ||
      std::ranges::all_of(waiters_, [](Waiter* one) { return one->outcome.has_value(); })) {
    co_return;
  }
  CommitOptions options{.epoch = Epoch{raw(shard->staging) - 1}};
  const Result<Epoch> epoch = co_await take_snapshot(std::move(options));
  for (Waiter* waiter : waiters_) {
    if (!waiter->outcome) waiter->outcome = epoch;
  }
}

Task<> Pacer::follow_up() {
  const Result<ShardInfo> shard = store_.shard_summary(shard_);
  decide_outcomes(shard);
  set_period(shard ? shard->settings.get(kCommitEvery) : Duration{});
  if (!shard) {
    next_snapshot_ = Instant::min();
  } else if (shard->settings.get(kKeep) != KeepRule{}) {
    const ShardInfo whole = store_.shard(shard_).value();
    co_await thin(whole);
  }
}

void Pacer::decide_outcomes(const Result<ShardInfo>& shard) {
  for (Waiter* waiter : waiters_) {
    if (waiter->outcome) continue;
    if (shard && waiter->epoch <= shard->hce) {
      waiter->outcome = shard->hce;
    } else if (!shard || waiter->epoch >= shard->staging) {
      waiter->outcome = fail(Errc::not_permitted,
                             "epoch {} of {} was {} while this commit waited for its snapshot",
                             raw(waiter->epoch), quote(shard_), shard ? "aborted" : "removed");
    }
  }
}

Task<> Pacer::thin(const ShardInfo& shard) {
  for (const Epoch epoch : expired_snapshots(shard.snapshots, shard.settings.get(kKeep))) {
    if (stopping_) break;
    ExportName snapshot{.name = shard_, .kind = ExportName::Kind::snapshot, .epoch = epoch};
    const Result<> dropped = co_await store_.drop(std::move(snapshot));
    if (!dropped && dropped.error().code != Errc::not_found) {
      warn(fmt::format("cannot drop the expired snapshots of {}: {}", quote(shard_),
                       dropped.error().message));
      break;
    }
  }
}

void Pacer::start_timer() {
  timed_ = true;
  const Result<ShardInfo> shard = store_.shard(shard_);
  if (!shard) return;
  set_period(shard->settings.get(kCommitEvery));
  if (period_ == Duration{} || shard->snapshots.empty()) return;
  const std::chrono::seconds age =
      std::clamp(executor_.wall_time() - shard->snapshots.back().time, std::chrono::seconds{},
                 std::chrono::ceil<std::chrono::seconds>(period_));
  arm(executor_.now() + period_ - age);
}

Task<> Pacer::stop() {
  stopping_ = true;
  executor_.cancel_timer(timer_);
  changed_.notify_all();
  co_await ticks_.join();
}

void Pacer::set_period(Duration period) {
  if (!timed_ || stopping_ || period == period_) return;
  period_ = period;
  executor_.cancel_timer(timer_);
  if (period != Duration{}) arm(executor_.now() + period);
}

void Pacer::arm(Instant deadline) {
  executor_.cancel_timer(timer_);
  timer_ = executor_.start_timer(deadline, [this] {
    arm(executor_.now() + period_);
    if (ticks_.running() == 0) ticks_.spawn(tick());
  });
}

Task<> Pacer::tick() {
  const Result<ShardInfo> shard = store_.shard_summary(shard_);
  if (!shard || !shard->changed) co_return;
  // Snapshots of a part of an image would be useless, and thinning would keep them over good ones.
  const std::vector<VolumeInfo> volumes = store_.volumes_at({.name = shard_}).value();
  if (std::ranges::any_of(volumes, &VolumeInfo::is_importing)) co_return;
  CommitOptions options;
  const Result<CommitOutcome> outcome = co_await commit(std::move(options), false);
  if (!outcome) {
    warn(fmt::format("the timed commit of {} failed: {}", quote(shard_), outcome.error().message));
  }
}

// A fault that lasts would otherwise fill the log at every tick.
void Pacer::warn(const std::string& line) {
  if (line != last_warning_ && options_.report) options_.report(Severity::warning, line);
  last_warning_ = line;
}

}  // namespace varve
