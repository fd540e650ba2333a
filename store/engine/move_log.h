// Logs what the cleaner has moved, so that its victims are free again without a checkpoint.
//
// Invariants:
// - Moves are logged only while the index is the published one plus the moves logged since. So
//   recovery finds each extent that a move names.
// - A copy is durable before its move is logged.
// - A victim is released only once a durable record says that its moves were durable. Damage to
//   them can then never pass for a torn tail.
#pragma once

#include "store/engine/checkpoint_schedule.h"
#include "store/index/repoint.h"
#include "store/log/record_stream.h"

namespace varve {

class MoveLog {
 public:
  struct Parts {
    Media& media;
    Segments& segments;
    Index& index;
    RecordStream& log;
    RecordStream& cleaned;
    CheckpointSchedule& schedule;
    BudgetSource budget;
  };

  explicit MoveLog(Parts parts) : parts_(std::move(parts)) {}

  /// Takes moves that have been applied to the index.
  void add(std::span<const Move> moves);
  /// Logs them, and releases the segments that they emptied. False if that takes a checkpoint.
  Task<Result<bool>> commit();
  /// Call as a checkpoint begins.
  void forget() { moves_ = {}; }

  /// For recovery: takes a move from the log, and then applies all of them. The second returns
  /// false if damage to the index has kept it from that.
  [[nodiscard]] Result<> replay(const Move& move);
  Task<Result<bool>> apply_replayed();

 private:
  /// False if the log has no space for them, or a full host keeps it waiting.
  Task<Result<bool>> log_durably(std::span<const Move> moves);

  Parts parts_;
  std::vector<Move> moves_;
};

}  // namespace varve
