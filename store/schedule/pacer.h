// Paces the snapshots of one shard: holds back commits that come too soon, commits on a timer, and
// thins by the shard's keep rule.
//
// Invariant: the commands that move the shard's epochs run one at a time, and after each one every
// waiting commit learns its outcome. So an epoch that is aborted and then reused is never mistaken
// for the one that a commit waits for.
#pragma once

#include <list>
#include <optional>
#include <string>

#include "iouring/task_group.h"
#include "store/schedule/claims.h"
#include "store/store.h"

namespace varve {

struct CommitOutcome {
  /// The epoch that the commit closed.
  Epoch closed{};
  /// The snapshot that holds it: a later one if the commit had to wait, none if it was flush-only.
  std::optional<Epoch> snapshot;
};

struct PacingOptions {
  Duration min_snapshot_interval{};
  EventSink report;
};

/// Whether the keep rule is applied after a command.
enum class Thinning : std::uint8_t { on, off };

class Pacer {
 public:
  /// `options` and `claims` must outlive the Pacer.
  Pacer(Executor& executor, Store& store, const PacingOptions& options, const Claims& claims,
        ShardId shard)
      : executor_(executor),
        store_(store.acting_for({.is_routine = true})),
        options_(options),
        claims_(claims),
        shard_(shard) {}

  /// See Scheduler for both.
  Task<Result<CommitOutcome>> commit(CommitOptions options, bool at_once, Actor actor);
  Task<Result<>> apply(Task<Result<>> command, Thinning thinning);

  /// Lets the timer run. The first tick is due one period after the newest snapshot.
  void start_timer();
  /// Ends the timer, and makes the snapshot that commits are waiting for.
  Task<> stop();

  /// True if the shard is gone and no timed commit is under way.
  [[nodiscard]] bool is_obsolete() const;

 private:
  struct Waiter {
    Epoch epoch{};
    std::optional<Result<Epoch>> outcome;
  };

  Task<> take_turn();
  /// A commit would discard a batch that is on its way, so it lets that go first, for a while.
  Task<> take_turn_between_rounds();
  void end_turn();

  Task<Result<CommitOutcome>> close_epoch(CommitOptions options, bool at_once, Store store);
  Task<Result<Epoch>> take_snapshot(std::string name, CommitOptions options, Store store);
  Task<Result<Epoch>> await_cover(Waiter& waiter);
  Task<> cover_waiters();
  Task<> follow_up(Thinning thinning);
  void decide_outcomes(const Result<ShardInfo>& shard);
  Task<> thin(const ShardInfo& shard);

  void set_period(Duration period);
  void arm(Instant deadline);
  Task<> tick();
  void warn(const std::string& line);

  Executor& executor_;
  /// Its commands are routine ones.
  Store store_;
  const PacingOptions& options_;
  const Claims& claims_;
  /// Its name stays the same during a turn.
  ShardId shard_;

  bool busy_ = false;
  bool timed_ = false;
  bool stopping_ = false;
  Signal changed_{executor_};
  Instant next_snapshot_ = Instant::min();
  std::list<Waiter*> waiters_;

  Duration period_{};
  Executor::TimerId timer_{};
  TaskGroup ticks_{executor_};
  std::string last_warning_;
};

}  // namespace varve
