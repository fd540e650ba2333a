// Decides when a store's snapshots are made and thinned. Every command that closes or discards
// epochs, or changes a schedule, must come through here.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "store/schedule/pacer.h"

namespace varve {

class Scheduler {
 public:
  Scheduler(Executor& executor, Store& store, PacingOptions options);

  /// Begins to commit, on their timers, the shards that have one and have changed.
  void start_timers();
  /// Ends the timers. Commits that wait get their snapshot now, and later ones do not wait.
  /// Must be called before the Scheduler is destroyed.
  Task<> stop();

  /// Like Store::commit(), and then thins the shard. Within the least interval after the last
  /// snapshot that this Scheduler made, it only closes the epoch, and returns when a snapshot
  /// covers it; unless it is `at_once` or has a label. It fails if the epoch is aborted first.
  Task<Result<CommitOutcome>> commit(std::string name, CommitOptions options, bool at_once);

  /// Runs an abort, rollback, removal or change of settings of `name`, a volume or a shard, in
  /// turn with its commits. Then releases the commits that it ended, and follows the new schedule.
  Task<Result<>> apply(std::string name, Task<Result<>> command);

  /// When a claim ends, so does its pause, and a batch that was not prepared is discarded.
  [[nodiscard]] Claims& claims() { return claims_; }

 private:
  void clear_up_after_claim(const std::string& shard);
  Task<Result<>> cancel_open_batch(std::string shard);
  [[nodiscard]] std::shared_ptr<Pacer> pacer_of(const std::string& shard);

  Executor& executor_;
  Store& store_;
  PacingOptions options_;
  Claims claims_;
  TaskGroup cancellations_;
  bool timed_ = false;
  bool stopped_ = false;
  std::map<std::string, std::shared_ptr<Pacer>> pacers_;
};

}  // namespace varve
