#include "store/engine/maintenance.h"

#include "store/engine/commands.h"
#include "store/epoch/recycle.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

constexpr std::uint64_t kMaxMovedUnderWaiters = 256 * kMiB;
constexpr int kReclaimsPerTurn = 64;
constexpr int kSplitBatchesPerTurn = 16;

bool needs_checkpoint(const Engine& engine) {
  return engine.schedule.is_due(engine.log.bytes_sealed()) || engine.admission.may_need_warning() ||
         (engine.admission.has_waiters() && engine.schedule.recent().entries > 0 &&
          !engine.cleaning.is_due()) ||
         engine.reclaimer.waits_for_checkpoint();
}

bool may_reclaim(const Engine& engine) {
  // Reclaiming is what frees a full store, so it has the last of the reserve when cleaning fails.
  const Tier tier = engine.cleaning.is_due() ? Tier::background : Tier::cleaner;
  return engine.reclaimer.has_work() && engine.budget().allows(tier);
}

Task<Result<>> checkpoint_turn(Engine& engine) {
  if (engine.schedule.recent().entries > 0) engine.cleaning.try_again();
  VARVE_CO_TRY(co_await engine.checkpoint(Checkpointer::Phase::running));
  engine.accounts.prune();
  engine.admission.warn_if_filling();
  engine.progress.notify_all();
  co_return Result<>();
}

Task<Result<>> reclaiming_turn(Engine& engine) {
  for (int i = 0; i < kReclaimsPerTurn && may_reclaim(engine) && !engine.is_stopping; ++i) {
    engine.schedule.add_unlogged();
    engine.schedule.end_quiet();
    engine.cleaning.try_again();
    VARVE_CO_TRY(co_await engine.reclaimer.advance());
    VARVE_CO_TRY(co_await engine.index.throttle());
  }
  co_return Result<>();
}

Task<Result<>> evacuating_turn(Engine& engine) {
  const Result<bool> wants_checkpoint = co_await engine.evacuator.advance();
  VARVE_CO_TRY(wants_checkpoint);
  if (engine.index.is_dirty()) engine.schedule.add_unlogged();
  if (!*wants_checkpoint) co_return Result<>();
  engine.cleaning.try_again();
  co_return co_await checkpoint_turn(engine);
}

Task<Result<>> cleaning_turn(Engine& engine) {
  // Writers wait for this pass to end.
  const std::function must_end = [&](std::uint64_t bytes) {
    return engine.is_stopping || (engine.admission.has_waiters() && bytes >= kMaxMovedUnderWaiters);
  };
  const std::uint64_t entries = engine.schedule.recent().entries;
  const Result<std::uint64_t> moved = co_await engine.cleaning.run_pass(must_end);
  VARVE_CO_TRY(moved);
  if (*moved == 0 && !engine.schedule.has_unsaved()) {
    engine.cleaning.give_up();
    co_return Result<>();
  }
  Result<bool> is_logged = false;
  if (!engine.cleaning.needs_checkpoint()) is_logged = co_await engine.moves.commit();
  VARVE_CO_TRY(is_logged);
  if (!*is_logged) VARVE_CO_TRY(co_await checkpoint_turn(engine));
  engine.cleaning.end_pass();
  // Writers have taken what the pass gained.
  if (engine.schedule.recent().entries > entries) engine.cleaning.try_again();
  engine.progress.notify_all();
  co_return Result<>();
}

Task<Result<>> tidying_turn(Engine& engine) {
  const Result<bool> has_moved = co_await engine.tidier.advance();
  VARVE_CO_TRY(has_moved);
  if (!*has_moved) co_return Result<>();
  engine.schedule.end_quiet();
  engine.cleaning.try_again();
  // A stale half may be brought up to date next, and must not get a partly written segment.
  co_return co_await engine.cleaned.drain();
}

/// Recovery must find all the copies before it finds the command that takes the origin away.
Task<Result<>> finish_split(Engine& engine, VolumeId id) {
  if (engine.schedule.has_unlogged()) VARVE_CO_TRY(co_await checkpoint_turn(engine));
  VARVE_CO_TRY(co_await engine.log.wait_for_room());
  Volume& volume = engine.catalog.volumes.at(id);
  if (!volume.split || volume.split->next_window != kEndWindow ||
      !engine.budget().allows(Tier::background)) {
    co_return Result<>();
  }
  const std::optional<Origin> floor = volume.split->floor;
  Command command = volume_command(Command::Kind::unlink, volume);
  command.origin = floor.value_or(Origin{}).volume;
  command.epoch = floor.value_or(Origin{}).epoch;
  // The floor is gone if a rewind has cut the chain.
  if (check_command(engine.catalog, command)) {
    log_command(engine, command, Actor{});
    engine.commanded.notify_all();
  }
  volume.split.reset();
  co_return Result<>();
}

Task<Result<>> splitting_turn(Engine& engine) {
  for (int i = 0; i < kSplitBatchesPerTurn && !engine.is_stopping; ++i) {
    const Volume* volume = engine.splitter.next_due();
    if (volume == nullptr) break;
    if (volume->split.value().next_window == kEndWindow) {
      VARVE_CO_TRY(co_await finish_split(engine, volume->id));
      break;
    }
    engine.schedule.add_unlogged();
    engine.schedule.end_quiet();
    engine.cleaning.try_again();
    const Result<std::uint64_t> bytes = co_await engine.splitter.advance(volume->id);
    VARVE_CO_TRY(bytes);
    engine.schedule.add_copied(*bytes);
    VARVE_CO_TRY(co_await engine.index.throttle());
  }
  // As after tidying.
  co_return co_await engine.cleaned.drain();
}

/// Gives each kind of work that is due one turn. False if none was.
Task<Result<bool>> take_turns(Engine& engine) {
  co_await engine.provisioner.fill();
  if (recycle(engine.catalog)) engine.schedule.add_unlogged();
  engine.schedule.observe();

  bool did_any = false;
  const auto takes_turn = [&](bool is_due) {
    did_any = did_any || is_due;
    return is_due;
  };
  if (takes_turn(needs_checkpoint(engine))) VARVE_CO_TRY(co_await checkpoint_turn(engine));
  if (takes_turn(may_reclaim(engine))) VARVE_CO_TRY(co_await reclaiming_turn(engine));
  if (takes_turn(engine.evacuator.has_work())) VARVE_CO_TRY(co_await evacuating_turn(engine));
  if (takes_turn(engine.cleaning.is_due())) VARVE_CO_TRY(co_await cleaning_turn(engine));
  // The last thing to try for those who are short of space.
  if (takes_turn(!did_any && engine.schedule.has_unsaved() &&
                 (engine.admission.has_waiters() || engine.reclaimer.has_work()))) {
    VARVE_CO_TRY(co_await checkpoint_turn(engine));
  }
  if (!did_any) engine.admission.answer_waiters();
  if (takes_turn(engine.resilver.has_work())) {
    const Result<> advanced = co_await engine.resilver.advance();
    co_await engine.executor.yield();
    co_await engine.pace_maintenance();
    VARVE_CO_TRY(advanced);
  }
  if (takes_turn(!engine.admission.has_waiters() && engine.splitter.has_work())) {
    VARVE_CO_TRY(co_await splitting_turn(engine));
  }
  if (takes_turn(!did_any && engine.tidier.due() <= engine.executor.now())) {
    VARVE_CO_TRY(co_await tidying_turn(engine));
  }
  co_return did_any;
}

}  // namespace

Task<> run_maintenance(Engine& engine) {
  engine.admission.warn_if_filling();
  while (!engine.is_stopping && engine.media.writable()) {
    const Result<bool> did_any = co_await take_turns(engine);
    if (!did_any) engine.media.stop_writes(did_any.error().message);
    if (did_any.value_or(true) || engine.is_stopping) continue;
    const Instant deadline = std::min(engine.schedule.deadline(), engine.tidier.due());
    co_await engine.segments.changed().wait_until(deadline);
    engine.maintenance_began = engine.executor.now();
  }
  engine.progress.notify_all();
}

}  // namespace varve
