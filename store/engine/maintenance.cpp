#include "store/engine/maintenance.h"

#include "store/engine/engine.h"
#include "store/epoch/recycle.h"
#include "store/space/victims.h"

namespace varve {
namespace {

using namespace std::chrono_literals;

/// Bounds the time that recovery takes. Writers wait at twice this.
constexpr std::uint64_t kCheckpointLogBytes = 768 * kMiB;
/// Each commit adds a layer that reads must look through until the next checkpoint.
constexpr std::uint64_t kCheckpointCommands = 32;
constexpr Duration kIdleCheckpointAfter = 2s;
constexpr Duration kMaxCheckpointAge = 60s;
constexpr int kMaxFruitlessPasses = 8;
constexpr std::size_t kMaxVictims = 1024;
constexpr std::uint64_t kMaxMovedUnderWaiters = 256 * kMiB;
constexpr int kReclaimsPerPass = 64;
/// What a write of the largest size needs above the floor.
constexpr std::uint64_t kWriteHeadroomBytes = kMaxWriteSliceBytes + (64 * kKiB);

}  // namespace

Maintenance::Maintenance(Engine& engine) : engine_(engine), progress_(engine.executor) {}

void Maintenance::wake() { engine_.segments.changed().notify_all(); }

void Maintenance::stop() {
  is_stopping_ = true;
  wake();
}

bool Maintenance::admits(Tier tier, std::uint64_t bytes) const {
  const SpaceBudget budget = engine_.budget();
  // A fast writer must not get far past the point of the warning before a checkpoint has looked.
  const std::uint64_t backlog_bytes =
      engine_.checkpointer.recent.bytes + engine_.checkpointer.frozen.bytes;
  const bool outruns_warning = !has_warned_ && backlog_bytes > warning_due_bytes_ &&
                               backlog_bytes - warning_due_bytes_ > budget.limit_bytes() / 16;
  const FullHost& host = engine_.media.full_host();
  const bool host_refuses = tier == Tier::write
                                ? host.is_waiting() || engine_.provisioner.is_short_of_spare()
                                : host.is_overdue();
  return engine_.media.writable() && engine_.log.has_room() && !outruns_warning && !host_refuses &&
         engine_.checkpointer.recent.entries < engine_.max_recent_entries &&
         engine_.log.bytes_sealed() - log_bytes_at_published_ < 2 * kCheckpointLogBytes &&
         budget.allows(tier, bytes) && (tier != Tier::write || budget.is_within_limit());
}

Failure Maintenance::full() const {
  if (engine_.provisioner.is_host_full()) {
    return fail(Errc::no_space,
                "the file system under the store is full; free space there, or "
                "trim, drop snapshots or remove volumes");
  }
  return fail(Errc::no_space,
              "the store is full; grow it (`varve resize`), or else trim, drop snapshots or remove "
              "volumes");
}

Failure Maintenance::refuse(Failure cause) {
  if (!std::exchange(has_refused_, true)) engine_.report(Severity::error, cause.value().message);
  return cause;
}

bool Maintenance::can_progress() const {
  return engine_.media.writable() && !engine_.media.full_host().is_overdue();
}

Task<Result<>> Maintenance::admit(Tier tier, std::uint64_t bytes) {
  const FullHost& host = engine_.media.full_host();
  while (!admits(tier, bytes)) {
    VARVE_CO_TRY(engine_.media.writable());
    if (host.is_overdue()) co_return refuse(FullHost::refusal());
    if (!engine_.log.has_room() || host.is_waiting()) {
      co_await engine_.log.progress().wait();
      continue;
    }
    const std::uint64_t exhaustions = exhaustions_;
    ++waiters_;
    wake();
    co_await progress_.wait();
    --waiters_;
    // If another waiter has logged something since, there is more to try.
    const bool is_hopeless = exhaustions_ != exhaustions && engine_.media.writable() &&
                             engine_.checkpointer.recent.entries == 0 && engine_.log.has_room() &&
                             !host.is_waiting();
    if (!is_hopeless || admits(tier, bytes)) continue;
    // What frees space may dip into the reserve.
    if (tier == Tier::freeing && engine_.budget().allows(Tier::cleaner)) break;
    co_return refuse(full());
  }
  co_return Result<>();
}

void Maintenance::add_backlog(const Backlog& added) {
  Backlog& recent = engine_.checkpointer.recent;
  const bool was_empty = recent.entries == 0;
  recent.entries += added.entries;
  recent.commands += added.commands;
  recent.bytes += added.bytes;
  if (was_empty || added.commands > 0 || recent.entries >= engine_.max_recent_entries * 7 / 8) {
    wake();
  }
}

bool Maintenance::has_unsaved() const {
  return has_background_changes_ || engine_.checkpointer.recent.entries > 0 ||
         engine_.segments.has_empty();
}

bool Maintenance::has_slack() const {
  return waiters_ == 0 && !is_stopping_ && admits(Tier::write, kWriteHeadroomBytes);
}

bool Maintenance::is_reclaiming() const {
  return !engine_.catalog.recyclable.empty() || engine_.reclaimer.has_work() ||
         engine_.reclaimer.waits_for_checkpoint();
}

bool Maintenance::is_idle() const {
  return !has_unsaved() && !is_reclaiming() && checkpoints_begun_ == checkpoints_ended_;
}

Task<Result<>> Maintenance::checkpoint_now(std::optional<Instant> deadline) {
  const std::uint64_t wanted = checkpoints_begun_ + (has_unsaved() ? 1 : 0);
  checkpoints_wanted_ = std::max(checkpoints_wanted_, wanted);
  wake();
  while (checkpoints_ended_ < wanted && can_progress()) {
    if (!deadline) {
      co_await progress_.wait();
    } else if (engine_.executor.now() < *deadline) {
      co_await progress_.wait_until(*deadline);
    } else {
      break;
    }
  }
  co_return engine_.media.writable();
}

Task<Result<>> Maintenance::await_idle(Instant deadline) {
  VARVE_CO_TRY(co_await checkpoint_now(deadline));
  if (!is_reclaiming() && !has_background_changes_) co_return Result<>();
  while (is_reclaiming() && can_progress() && engine_.executor.now() < deadline) {
    co_await progress_.wait_until(deadline);
  }
  co_return co_await checkpoint_now(deadline);
}

bool Maintenance::is_checkpoint_due() const {
  const Backlog& recent = engine_.checkpointer.recent;
  const Instant now = engine_.executor.now();
  return checkpoints_wanted_ > checkpoints_begun_ ||
         recent.entries >= engine_.max_recent_entries * 7 / 8 ||
         recent.commands >= kCheckpointCommands || recent.bytes >= warning_due_bytes_ ||
         engine_.log.bytes_sealed() - log_bytes_at_begin_ >= kCheckpointLogBytes ||
         (waiters_ > 0 && recent.entries > 0 && !should_clean()) ||
         engine_.reclaimer.waits_for_checkpoint() ||
         (unsaved_since_ && (now >= last_activity_ + kIdleCheckpointAfter ||
                             now >= *unsaved_since_ + kMaxCheckpointAge));
}

bool Maintenance::should_clean() const {
  if (fruitless_passes_ >= kMaxFruitlessPasses) return false;
  const SpaceBudget budget = engine_.budget();
  if (!budget.host_allows_cleaning()) return false;
  const Tier tier = budget.used_bytes() < budget.limit_bytes() ? Tier::write : Tier::freeing;
  const std::uint64_t segment_bytes = engine_.media.geometry().segment_bytes;
  const std::uint64_t coming = engine_.segments.count(Segment::State::retiring) * segment_bytes;
  const std::uint64_t wanted = budget.floor(tier) + kWriteHeadroomBytes + budget.cushion_bytes();
  // A sparse store with room to spare still should not take much more of its host than it holds.
  const bool is_bloated = engine_.media.traits().discards && budget.is_bloated();
  return budget.available_bytes() + coming <= wanted || is_bloated;
}

bool Maintenance::may_reclaim() const {
  // Reclaiming is what frees a full store, so it has the last of the reserve when cleaning fails.
  const Tier tier = should_clean() ? Tier::background : Tier::cleaner;
  return engine_.reclaimer.has_work() && engine_.budget().allows(tier);
}

void Maintenance::warn_if_filling() {
  const SpaceBudget budget = engine_.budget();
  const std::uint64_t one_percent = (budget.limit_bytes() / 100) + 1;
  const std::uint64_t percent = budget.used_bytes() / one_percent;
  // Only a checkpoint can tell how much of the backlog replaces old data.
  warning_due_bytes_ =
      percent >= 80 ? ~std::uint64_t{0} : std::max(80 - percent, 4UL) * one_percent;
  if (percent >= 80 && !has_warned_) {
    engine_.report(Severity::warning,
                   fmt::format("the store is {}% full; grow it before writes fail, or else trim or "
                               "drop snapshots",
                               std::min<std::uint64_t>(percent, 100)));
  }
  has_warned_ = percent >= (has_warned_ ? 75U : 80U);
  has_refused_ = has_refused_ && percent >= 95;
}

Task<Result<>> Maintenance::checkpoint() {
  ++checkpoints_begun_;
  if (engine_.checkpointer.recent.entries > 0) fruitless_passes_ = 0;
  has_background_changes_ = false;
  unsaved_since_.reset();
  entries_seen_ = 0;
  log_bytes_at_begin_ = engine_.log.bytes_sealed();
  VARVE_CO_TRY(co_await engine_.checkpointer.run(Checkpointer::Phase::running));
  log_bytes_at_published_ = log_bytes_at_begin_;
  ++checkpoints_ended_;
  warn_if_filling();
  progress_.notify_all();
  co_return Result<>();
}

Task<Result<>> Maintenance::clean_pass() {
  const std::uint64_t segment_bytes = engine_.media.geometry().segment_bytes;
  const auto free_bytes = [&] {
    const Segments& segments = engine_.segments;
    const std::uint64_t in_use =
        segments.count(Segment::State::open) + segments.count(Segment::State::closed);
    return ((segments.table().size() - in_use) * segment_bytes) +
           engine_.cleaned.room_in_segment() + engine_.index.writer().room_in_segment();
  };
  if (fruitless_passes_ == 0) best_free_bytes_ = free_bytes();
  const std::uint64_t cushion = std::max(engine_.budget().cushion_bytes(), 4 * segment_bytes);
  const bool is_urgent = !engine_.budget().allows(Tier::freeing);

  std::uint64_t moved = 0;
  std::uint64_t gained = 0;
  for (const SegmentId victim : choose_victims(engine_.segments, is_urgent, kMaxVictims)) {
    // Writers wait for this pass's checkpoint.
    const bool is_overdue = waiters_ > 0 && moved >= kMaxMovedUnderWaiters;
    if (gained >= cushion || is_overdue || is_stopping_) break;
    co_await engine_.provisioner.fill();
    if (!engine_.budget().host_allows_cleaning()) break;
    const std::uint64_t live = engine_.segments[victim].live_bytes;
    // Unless it must, a pass leaves its checkpoint the room to merge rather than spill.
    const Tier tier = is_urgent || moved < cushion / 4 ? Tier::cleaner : Tier::background;
    if (moved > 0 && !engine_.budget().allows(tier, live + segment_bytes)) break;
    const Result<bool> finished = co_await engine_.cleaner.clean(victim);
    if (!finished) co_return failure_of(finished);
    moved += live;
    gained += segment_bytes - live;
    if (engine_.segments[victim].is_stuck) engine_.evacuator.request(victim);
    if (!*finished) break;
  }
  if (moved == 0 && !has_unsaved()) {
    if (engine_.budget().host_allows_cleaning()) fruitless_passes_ = kMaxFruitlessPasses;
    co_return Result<>();
  }
  VARVE_CO_TRY(co_await checkpoint());
  fruitless_passes_ = free_bytes() > best_free_bytes_ ? 0 : fruitless_passes_ + 1;
  co_return Result<>();
}

Task<Result<>> Maintenance::evacuate() {
  const Result<bool> needs_checkpoint = co_await engine_.evacuator.advance();
  if (!needs_checkpoint) co_return failure_of(needs_checkpoint);
  if (engine_.index.is_dirty()) has_background_changes_ = true;
  if (!*needs_checkpoint) co_return Result<>();
  fruitless_passes_ = 0;
  co_return co_await checkpoint();
}

Task<Result<>> Maintenance::reclaim_pass() {
  for (int i = 0; i < kReclaimsPerPass && may_reclaim() && !is_stopping_; ++i) {
    has_background_changes_ = true;
    last_activity_ = engine_.executor.now();
    fruitless_passes_ = 0;
    VARVE_CO_TRY(co_await engine_.reclaimer.advance());
    VARVE_CO_TRY(co_await engine_.index.throttle());
  }
  co_return Result<>();
}

Task<Result<bool>> Maintenance::work() {
  co_await engine_.provisioner.fill();
  if (recycle(engine_.catalog)) has_background_changes_ = true;
  if (const std::uint64_t entries = engine_.checkpointer.recent.entries; entries != entries_seen_) {
    entries_seen_ = entries;
    last_activity_ = engine_.executor.now();
  }
  if (has_unsaved() && !unsaved_since_) unsaved_since_ = last_activity_ = engine_.executor.now();

  bool did_any = false;
  if (is_checkpoint_due()) {
    VARVE_CO_TRY(co_await checkpoint());
    did_any = true;
  }
  if (may_reclaim()) {
    VARVE_CO_TRY(co_await reclaim_pass());
    did_any = true;
  }
  if (engine_.evacuator.has_work()) {
    VARVE_CO_TRY(co_await evacuate());
    did_any = true;
  }
  if (should_clean()) {
    VARVE_CO_TRY(co_await clean_pass());
    did_any = true;
  }
  if (!did_any && has_unsaved() && (waiters_ > 0 || engine_.reclaimer.has_work())) {
    VARVE_CO_TRY(co_await checkpoint());
    did_any = true;
  }
  co_return did_any;
}

void Maintenance::answer_waiters() {
  // Segments that a slow read holds, or that are being prepared, will come free by themselves.
  const bool is_more_coming = engine_.segments.count(Segment::State::retiring) > 0 ||
                              engine_.segments.count(Segment::State::preparing) > 0;
  if (!is_more_coming) ++exhaustions_;
  if (!is_more_coming || waiters_ == 0 || admits(Tier::write, kWriteHeadroomBytes)) {
    progress_.notify_all();
  }
}

Task<> Maintenance::run() {
  Signal& woken = engine_.segments.changed();
  warn_if_filling();
  while (!is_stopping_ && engine_.media.writable()) {
    Result<bool> did_any = co_await work();
    if (did_any && !*did_any) answer_waiters();
    if (did_any && engine_.resilver.has_work()) {
      const Result<> advanced = co_await engine_.resilver.advance();
      did_any = advanced.map([] { return true; });
      co_await engine_.executor.yield();
    }
    if (!did_any) engine_.media.stop_writes(did_any.error().message);
    if (did_any.value_or(true) || is_stopping_) continue;
    if (unsaved_since_) {
      co_await woken.wait_until(last_activity_ + kIdleCheckpointAfter);
    } else {
      co_await woken.wait();
    }
  }
  progress_.notify_all();
}

}  // namespace varve
