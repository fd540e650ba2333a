// The one coroutine that changes the index. It decides between checkpoints, cleaning, reclaiming
// and resilvering, and makes writers wait when it falls behind. It sleeps when all is done.
#pragma once

#include "store/space/budget.h"

namespace varve {

struct Engine;

class Maintenance {
 public:
  explicit Maintenance(Engine& engine);

  Task<> run();
  void stop();
  /// Call after anything that may have made work.
  void wake();

  /// True if entries of this tier, with this many bytes of chunks, may be logged right now.
  [[nodiscard]] bool admits(Tier tier, std::uint64_t bytes) const;
  /// Waits until they may, and returns without suspending again. Fails with Errc::no_space only
  /// once everything that could free space has been tried.
  Task<Result<>> admit(Tier tier, std::uint64_t bytes);
  /// Call after logging.
  void add_backlog(const Backlog& added);

  /// True if no writer waits for background work, or is about to.
  [[nodiscard]] bool has_slack() const;
  [[nodiscard]] bool is_reclaiming() const;
  [[nodiscard]] bool is_idle() const;
  Task<Result<>> await_idle(Instant deadline);
  /// Waits for a checkpoint that holds everything up to now, unless a full host keeps it waiting.
  Task<Result<>> checkpoint_now(std::optional<Instant> deadline);
  /// Notified after each checkpoint, and when work runs out.
  [[nodiscard]] Signal& progress() { return progress_; }

 private:
  /// Does the most urgent thing, and returns false if there is none.
  Task<Result<bool>> work();
  Task<Result<>> checkpoint();
  Task<Result<>> clean_pass();
  Task<Result<>> evacuate();
  Task<Result<>> reclaim_pass();
  /// Call when nothing more can be done for them.
  void answer_waiters();

  [[nodiscard]] bool has_unsaved() const;
  [[nodiscard]] bool is_checkpoint_due() const;
  [[nodiscard]] bool should_clean() const;
  [[nodiscard]] bool may_reclaim() const;
  [[nodiscard]] bool can_progress() const;
  [[nodiscard]] Failure full() const;
  /// Logs the first refusal.
  [[nodiscard]] Failure refuse(Failure cause);
  void warn_if_filling();

  Engine& engine_;
  Signal progress_;
  bool is_stopping_ = false;
  /// Background work has changed the index or the catalog since the last checkpoint.
  bool has_background_changes_ = false;
  std::uint64_t checkpoints_begun_ = 0;
  std::uint64_t checkpoints_ended_ = 0;
  std::uint64_t checkpoints_wanted_ = 0;
  /// The log's length when the last checkpoint began, and when the last published one did.
  std::uint64_t log_bytes_at_begin_ = 0;
  std::uint64_t log_bytes_at_published_ = 0;
  /// When unsaved changes were first seen, and how many entries there were at the last look.
  std::optional<Instant> unsaved_since_;
  Instant last_activity_{};
  std::uint64_t entries_seen_ = 0;

  std::size_t waiters_ = 0;
  /// Raised each time that there is nothing more to try for those who wait.
  std::uint64_t exhaustions_ = 0;
  /// Passes of cleaning in a row that did not leave more free space than the best before.
  int fruitless_passes_ = 0;
  std::uint64_t best_free_bytes_ = 0;
  /// The backlog at which the store may have become so full that its owner should know.
  std::uint64_t warning_due_bytes_ = 0;
  bool has_warned_ = false;
  bool has_refused_ = false;
};

}  // namespace varve
