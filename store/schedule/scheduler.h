// Decides when a store's snapshots are made and thinned. Every command that closes or discards
// epochs, or changes a schedule, must come through here.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "store/schedule/pacer.h"
#include "store/schedule/scrub_timer.h"

namespace varve {

class Scheduler {
 public:
  Scheduler(Executor& executor, Store& store, PacingOptions options);

  /// Begins to commit, on their timers, the shards that have one and have changed, and to scrub.
  void start_timers();
  /// Ends the timers. Commits that wait get their snapshot now, and later ones do not wait.
  /// Must be called before the Scheduler is destroyed.
  Task<> stop();

  /// Like Store::commit(), and then thins the shard. Within the least interval after the last
  /// snapshot that this Scheduler made, it only closes the epoch, and returns when a snapshot
  /// covers it; unless it is `at_once` or has a label. It fails if the epoch is aborted first.
  Task<Result<CommitOutcome>> commit(std::string name, CommitOptions options, bool at_once,
                                     Actor actor = {});

  /// Runs an abort, removal, rename or other such change of `name`, a volume or a shard, in
  /// turn with its commits. Then releases the commits that it ended, and follows the new schedule.
  Task<Result<>> apply(std::string name, Task<Result<>> command, Thinning thinning = Thinning::on);
  /// Runs a change of the store's settings, and follows the new schedule.
  Task<Result<>> configure(Task<Result<>> command);

  /// When a claim ends, so do its pause and its grants, and a batch that was not prepared is
  /// discarded.
  [[nodiscard]] Claims& claims() { return claims_; }

 private:
  void clear_up_after_claim(const std::string& shard);
  Task<Result<>> cancel_open_batch(std::string shard);
  [[nodiscard]] std::shared_ptr<Pacer> pacer_of(ShardId shard);

  Executor& executor_;
  Store& store_;
  PacingOptions options_;
  Claims claims_;
  TaskGroup cancellations_;
  ScrubTimer scrubs_;
  bool timed_ = false;
  bool stopped_ = false;
  std::map<ShardId, std::shared_ptr<Pacer>> pacers_;
};

}  // namespace varve
