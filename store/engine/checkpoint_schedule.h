// Counts what the published checkpoint lacks, and says when the next one is due. No I/O.
//
// Invariants:
// - At most one checkpoint is under way.
// - Every logged entry that is not in the index is counted, as recent or as frozen.
#pragma once

#include "store/space/budget.h"

namespace varve {

/// `log_bytes` is always the length of the log so far.
class CheckpointSchedule {
 public:
  /// Bounds the time that recovery takes. Writers wait at twice this.
  static constexpr std::uint64_t kLogBytes = 768 * kMiB;
  /// Each commit adds a layer that reads must look through until the next checkpoint.
  static constexpr std::uint64_t kCommands = 32;
  /// A batch takes three steps, and can be so quick that checkpoints would take most of the time.
  static constexpr std::uint64_t kBatchSteps = 384;
  static constexpr Duration kQuietTime = std::chrono::seconds(2);
  static constexpr Duration kMaxAge = std::chrono::seconds(60);

  /// `max_entries` may wait for one checkpoint.
  CheckpointSchedule(Executor& executor, Segments& segments, std::uint64_t max_entries)
      : executor_(executor), segments_(segments), max_entries_(max_entries) {}

  /// Call after logging. Wakes the background work if that should look.
  void add(const Backlog& logged);
  /// Background work has changed the index or the catalog.
  void add_unlogged() { has_unlogged_ = true; }
  /// Such work has written these bytes. A checkpoint saves its progress, and frees what it
  /// replaced.
  void add_copied(std::uint64_t bytes) {
    if ((copied_bytes_ % kLogBytes) + bytes >= kLogBytes) std::ignore = request();
    copied_bytes_ += bytes;
  }
  /// The cleaner has logged this many moves.
  void add_moves(std::uint64_t count) { moves_ += count; }
  void end_quiet() { quiet_since_ = executor_.now(); }
  /// Starts the clocks of quiet and of age. Call before is_due(), so that add() needs no clock.
  void observe();
  /// Asks for a checkpoint of everything so far. It is published when ended() reaches the result.
  [[nodiscard]] std::uint64_t request() {
    wanted_ = std::max(wanted_, covering());
    return covering();
  }

  /// The steps of a checkpoint: it freezes the recent entries, moves them, and is published.
  void begin(std::uint64_t log_bytes);
  void forget_frozen() { frozen_ = {}; }
  void end();

  /// What has been logged since the last checkpoint began.
  [[nodiscard]] const Backlog& recent() const { return recent_; }
  /// The same, and what that checkpoint is still moving.
  [[nodiscard]] Backlog backlog() const {
    return {.entries = recent_.entries + frozen_.entries,
            .bytes = recent_.bytes + frozen_.bytes,
            .reserved = recent_.reserved + frozen_.reserved};
  }
  /// False if more entries must wait for a checkpoint.
  [[nodiscard]] bool has_room(std::uint64_t log_bytes) const {
    return recent_.entries < max_entries_ && log_bytes - log_bytes_at_published_ < 2 * kLogBytes;
  }
  [[nodiscard]] bool has_unlogged() const { return has_unlogged_; }
  /// False if recovery could not hold so many more moves.
  [[nodiscard]] bool has_room_for_moves(std::uint64_t count) const {
    return moves_ + count <= 2 * max_entries_;
  }
  [[nodiscard]] bool has_unsaved() const {
    return has_unlogged_ || recent_.entries + moves_ > 0 || segments_.has_empty();
  }
  [[nodiscard]] bool is_all_saved() const { return ended_ == covering(); }
  [[nodiscard]] std::uint64_t ended() const { return ended_; }
  [[nodiscard]] bool is_due(std::uint64_t log_bytes) const;
  /// When quiet will make a checkpoint due.
  [[nodiscard]] Instant deadline() const {
    return unsaved_since_ ? quiet_since_ + kQuietTime : Instant::max();
  }

 private:
  [[nodiscard]] std::uint64_t covering() const { return begun_ + (has_unsaved() ? 1 : 0); }
  [[nodiscard]] bool is_nearly_full() const { return recent_.entries >= max_entries_ * 7 / 8; }

  Executor& executor_;
  Segments& segments_;
  std::uint64_t max_entries_;
  Backlog recent_;
  Backlog frozen_;
  std::uint64_t moves_ = 0;
  std::uint64_t copied_bytes_ = 0;
  bool has_unlogged_ = false;
  std::uint64_t begun_ = 0;
  std::uint64_t ended_ = 0;
  std::uint64_t wanted_ = 0;
  std::uint64_t log_bytes_at_begin_ = 0;
  std::uint64_t log_bytes_at_published_ = 0;
  std::optional<Instant> unsaved_since_;
  Instant quiet_since_{};
  std::uint64_t entries_observed_ = 0;
};

}  // namespace varve
