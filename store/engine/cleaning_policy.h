// Decides when to clean, which segments, and how many in one pass. The Cleaner moves the data.
//
// It also says when heavy writers must wait. They advance as each victim is emptied, not as each
// pass ends, and they leave the last of the cushion to light ones.
//
// Invariant: passes that gain no space are not repeated for ever, so a full store comes to rest.
#pragma once

#include "store/space/budget.h"

namespace varve {

class CleaningPolicy {
 public:
  static constexpr int kMaxFruitlessPasses = 8;

  struct Parts {
    const Media& media;
    const Segments& segments;
    Provisioner& provisioner;
    BudgetSource budget;
    /// As in Cleaner.
    std::function<Task<Result<bool>>(std::span<const SegmentId>)> clean;
    std::function<Task<Result<>>()> finish;
    /// True if a pass can end without a checkpoint, and so may be short.
    std::function<bool()> can_log_moves;
    /// Takes a segment that damage has kept from emptying.
    std::function<void(SegmentId)> evacuate;
    /// What is left of the open segments that cleaning writes to.
    std::function<std::uint64_t()> open_bytes;
  };

  explicit CleaningPolicy(Parts parts) : parts_(std::move(parts)) {}

  [[nodiscard]] bool is_due() const;
  [[nodiscard]] bool holds_back_writers() const;
  /// Cleans as much as the cushion has room for, or until `must_end` is true of the bytes moved so
  /// far. Returns those. Call end_pass() once the victims are released, or give_up() if none was.
  Task<Result<std::uint64_t>> run_pass(std::function<bool(std::uint64_t)> must_end);
  /// True if logging moves has stopped to help, since only a checkpoint closes new segments.
  [[nodiscard]] bool needs_checkpoint() const;
  void end_pass();
  void give_up() {
    if (parts_.budget().host_allows_cleaning()) fruitless_ = kMaxFruitlessPasses;
  }
  /// Call when there may be new garbage.
  void try_again() { fruitless_ = 0; }

 private:
  [[nodiscard]] std::uint64_t free_bytes() const;
  [[nodiscard]] std::uint64_t cushion_bytes() const;
  /// True if no more than this is free, or soon will be, above the floor of writes.
  [[nodiscard]] bool has_at_most(std::uint64_t bytes) const;

  Parts parts_;
  /// Passes in a row that did not leave more free space than the best before.
  int fruitless_ = 0;
  std::uint64_t best_free_bytes_ = 0;
  /// How many segments of chunks the pass at hand has emptied.
  std::uint64_t emptied_ = 0;
};

}  // namespace varve
