// Empties segments whose records are damaged, and so do not tell the cleaner all that is live in
// them. It finds the rest by a scan of the index, in short steps between other background work.
#pragma once

#include <map>

#include "store/engine/cleaner.h"

namespace varve {

class Evacuator {
 public:
  struct Parts {
    Executor& executor;
    Segments& segments;
    Provisioner& provisioner;
    Verifier& verifier;
    Index& index;
    RecordStream& log;
    RecordStream& cleaned;
    Cleaner& cleaner;
    BudgetSource budget;
    EventSink report;
  };

  explicit Evacuator(Parts parts) : parts_(std::move(parts)) {}

  /// Queues a segment that is in use. The caller wakes the background work.
  void request(SegmentId id);
  /// False also while there is no room for what must be moved.
  [[nodiscard]] bool has_work() const;
  /// Takes one step. Returns true if a checkpoint must come before the next.
  Task<Result<bool>> advance();

 private:
  /// Segments with their stamps, which tell them from a later use of the same place.
  using Victims = std::map<SegmentId, std::uint32_t>;

  enum class Phase : std::uint8_t { idle, cleaning, scanning, finishing };

  [[nodiscard]] bool holds_data(const Victims::value_type& victim) const;
  [[nodiscard]] bool has_chunks_left() const;
  [[nodiscard]] std::uint64_t space_for(SegmentId id) const;
  /// Takes as many from the queue as there is room for. True if one of them is still open.
  bool begin_pass();
  /// Both return false if they stopped for want of space.
  Task<Result<bool>> clean_one();
  Task<Result<bool>> scan_some();
  void begin_scanning();
  void finish_pass();

  Parts parts_;
  Victims queue_;
  /// What the pass at hand empties.
  Victims victims_;
  Phase phase_ = Phase::idle;
  SegmentId next_to_clean_{};
  std::optional<VersionScan> scan_;
  int scans_left_ = 0;
};

}  // namespace varve
