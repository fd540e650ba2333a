#include "store/schedule/pacer.h"

#include <algorithm>

#include "store/epoch/retention.h"

namespace varve {

bool Pacer::is_obsolete() const { return ticks_.running() == 0 && !store_.shard_summary(shard_); }

Task<> Pacer::take_turn() {
  while (busy_) co_await changed_.wait();
  busy_ = true;
}

Task<> Pacer::take_turn_between_rounds() {
  constexpr std::chrono::seconds kTimeout{10};
  const Instant deadline = executor_.now() + kTimeout;
  co_await take_turn();
  const auto has_round_on_its_way = [this] {
    const Result<ShardInfo> shard = store_.shard_summary(shard_);
    return shard && (shard->has_batch || shard->is_about_to_discard) &&
           claims_.is_claimed(shard->name);
  };
  while (has_round_on_its_way() && executor_.now() < deadline) {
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

Task<Result<>> Pacer::apply(Task<Result<>> command, Thinning thinning) {
  co_await take_turn();
  Result<> result = co_await command;
  if (result) co_await follow_up(thinning);
  end_turn();
  co_return result;
}

Task<Result<CommitOutcome>> Pacer::commit(CommitOptions options, bool at_once, Actor actor) {
  const bool wants_snapshot = !options.flush_only;
  co_await take_turn_between_rounds();
  const Store acting = store_.acting_for(std::move(actor));
  Result<CommitOutcome> outcome = co_await close_epoch(std::move(options), at_once, acting);
  end_turn();
  if (!outcome || outcome->snapshot || !wants_snapshot) co_return outcome;

  Waiter waiter{.epoch = outcome->closed};
  const Result<Epoch> cover = co_await await_cover(waiter);
  VARVE_CO_TRY(cover);
  outcome->snapshot = *cover;
  co_return outcome;
}

Task<Result<CommitOutcome>> Pacer::close_epoch(CommitOptions options, bool at_once, Store store) {
  const Result<ShardInfo> shard = store_.shard_summary(shard_);
  VARVE_CO_TRY(shard);
  const bool repeated = options.epoch && *options.epoch <= shard->hce;
  // A label names one point in time, and a snapshot has one label, so it cannot share a snapshot.
  const bool may_wait = !at_once && !repeated && !stopping_ && options.label.empty();
  if (may_wait && executor_.now() < next_snapshot_) options.flush_only = true;

  const bool flush_only = options.flush_only;
  Result<Epoch> closed;
  if (flush_only || repeated) {
    closed = co_await store.commit(shard->name, std::move(options));
  } else {
    closed = co_await take_snapshot(shard->name, std::move(options), store);
  }
  VARVE_CO_TRY(closed);
  CommitOutcome outcome{.closed = *closed};
  if (!flush_only) outcome.snapshot = *closed;
  co_return outcome;
}

Task<Result<Epoch>> Pacer::take_snapshot(std::string name, CommitOptions options, Store store) {
  const Instant began = executor_.now();
  Result<Epoch> epoch = co_await store.commit(std::move(name), std::move(options));
  if (epoch) {
    next_snapshot_ = began + options_.min_snapshot_interval;
    co_await follow_up(Thinning::on);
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
  const Result<Epoch> epoch = co_await take_snapshot(shard->name, std::move(options), store_);
  for (Waiter* waiter : waiters_) {
    if (!waiter->outcome) waiter->outcome = epoch;
  }
}

Task<> Pacer::follow_up(Thinning thinning) {
  const Result<ShardInfo> shard = store_.shard_summary(shard_);
  decide_outcomes(shard);
  set_period(shard ? shard->settings.get(kCommitEvery) : Duration{});
  if (!shard) {
    next_snapshot_ = Instant::min();
  } else if (thinning == Thinning::on && shard->settings.get(kKeep) != KeepRule{}) {
    const ShardInfo whole = store_.shard(shard->name).value();
    co_await thin(whole);
  }
}

void Pacer::decide_outcomes(const Result<ShardInfo>& shard) {
  for (Waiter* waiter : waiters_) {
    if (waiter->outcome) continue;
    if (shard && waiter->epoch <= shard->hce) {
      waiter->outcome = shard->hce;
    } else if (!shard || waiter->epoch >= shard->staging) {
      waiter->outcome =
          fail(Errc::not_permitted, "epoch {} was {} while this commit waited for its snapshot",
               raw(waiter->epoch), shard ? "aborted" : "removed");
    }
  }
}

Task<> Pacer::thin(const ShardInfo& shard) {
  for (const Epoch epoch : expired_snapshots(shard.snapshots, shard.settings.get(kKeep))) {
    if (stopping_) break;
    ExportName snapshot{.name = shard.name, .kind = ExportName::Kind::snapshot, .epoch = epoch};
    const Result<> dropped = co_await store_.drop(std::move(snapshot));
    if (!dropped && dropped.error().code != Errc::not_found) {
      warn(fmt::format("cannot drop the expired snapshots of {}: {}", quote(shard.name),
                       dropped.error().message));
      break;
    }
  }
}

void Pacer::start_timer() {
  timed_ = true;
  const Result<ShardInfo> shard = store_.shard_summary(shard_).and_then(
      [this](const ShardInfo& summary) { return store_.shard(summary.name); });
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
  const std::vector<VolumeInfo> volumes = store_.volumes_at({.name = shard->name}).value();
  if (std::ranges::any_of(volumes, &VolumeInfo::is_importing)) co_return;
  CommitOptions options;
  const Result<CommitOutcome> outcome = co_await commit(std::move(options), false, store_.actor());
  if (!outcome) {
    const char* fate = outcome.error().code == Errc::no_space ? "was skipped" : "failed";
    warn(fmt::format("the timed commit of {} {}: {}", quote(shard->name), fate,
                     outcome.error().message));
  }
}

// A fault that lasts would otherwise fill the log at every tick.
void Pacer::warn(const std::string& line) {
  if (line != last_warning_ && options_.report) options_.report(Severity::warning, line);
  last_warning_ = line;
}

}  // namespace varve
