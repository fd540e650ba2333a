// The gate in front of the log. It makes writes and commands wait while space or memory is short,
// and refuses them once background work can free no more. It warns of a store that is filling.
//
// Invariants:
// - Every write and command passes here, and is logged in the same instant.
// - Nobody is refused for space until background work has run out while they waited.
#pragma once

#include "store/engine/checkpoint_schedule.h"
#include "store/log/record_stream.h"

namespace varve {

class Admission {
 public:
  struct Parts {
    const Media& media;
    Segments& segments;
    const Provisioner& provisioner;
    RecordStream& log;
    const CheckpointSchedule& schedule;
    BudgetSource budget;
    /// Those who wait look again when this is notified.
    Signal& progress;
    EventSink report;
  };

  explicit Admission(Parts parts) : parts_(std::move(parts)) {}

  /// True if entries of this tier, with this many bytes of chunks, may be logged right now. A
  /// write that `is_reserved` may go past the store's limit.
  [[nodiscard]] bool admits(Tier tier, std::uint64_t bytes, bool is_reserved = false) const;
  /// Waits until they may, and returns without suspending again.
  Task<Result<>> admit(Tier tier, std::uint64_t bytes, bool is_reserved = false);

  /// True if somebody waits for background work.
  [[nodiscard]] bool has_waiters() const { return waiters_ > 0; }
  /// True if nobody does, or is about to.
  [[nodiscard]] bool has_slack() const {
    return !has_waiters() && admits(Tier::write, kWriteHeadroomBytes);
  }
  /// Call when background work can do nothing more for them.
  void answer_waiters();

  /// Call after each checkpoint, since only that tells how much of the backlog replaces old data.
  void warn_if_filling();
  [[nodiscard]] bool may_need_warning() const {
    return parts_.schedule.recent().bytes >= warning_due_bytes_;
  }

 private:
  /// Logs the first refusal.
  [[nodiscard]] Failure refuse(Failure cause);

  Parts parts_;
  std::size_t waiters_ = 0;
  /// Raised each time that there is nothing more to try for those who wait.
  std::uint64_t exhaustions_ = 0;
  /// The backlog at which the store may have become so full that its owner should know.
  std::uint64_t warning_due_bytes_ = 0;
  bool has_warned_ = false;
  bool has_refused_ = false;
};

}  // namespace varve
