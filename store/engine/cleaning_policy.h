// Decides when to clean, which segments, and how many in one pass. The Cleaner moves the data.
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
    /// As Cleaner::clean().
    std::function<Task<Result<bool>>(SegmentId)> clean;
    /// Takes a segment that damage has kept from emptying.
    std::function<void(SegmentId)> evacuate;
    /// What is left of the open segments that cleaning writes to.
    std::function<std::uint64_t()> open_bytes;
  };

  explicit CleaningPolicy(Parts parts) : parts_(std::move(parts)) {}

  [[nodiscard]] bool is_due() const;
  /// Cleans enough to be worth a checkpoint, or until `must_end` is true of the bytes moved so far.
  /// Returns those. Call end_pass() after that checkpoint, or give_up() if none is needed.
  Task<Result<std::uint64_t>> run_pass(std::function<bool(std::uint64_t)> must_end);
  void end_pass() { fruitless_ = free_bytes() > best_free_bytes_ ? 0 : fruitless_ + 1; }
  void give_up() {
    if (parts_.budget().host_allows_cleaning()) fruitless_ = kMaxFruitlessPasses;
  }
  /// Call when there may be new garbage.
  void try_again() { fruitless_ = 0; }

 private:
  [[nodiscard]] std::uint64_t free_bytes() const;

  Parts parts_;
  /// Passes in a row that did not leave more free space than the best before.
  int fruitless_ = 0;
  std::uint64_t best_free_bytes_ = 0;
};

}  // namespace varve
