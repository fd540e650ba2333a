// Moves the backlog into the index and publishes the result, so that the log before it can go.
// Writes and commands go on meanwhile; other background work must not.
//
// Invariants:
// - A superblock is published only when all that it points to is durable.
// - It releases an empty segment only when a superblock that does not point into it is published.
#pragma once

#include "store/engine/checkpoint_schedule.h"
#include "store/epoch/reclaimer.h"
#include "store/log/record_stream.h"

namespace varve {

class Checkpointer {
 public:
  struct Parts {
    Media& media;
    Segments& segments;
    Index& index;
    Catalog& catalog;
    RecordStream& log;
    RecordStream& cleaned;
    Reclaimer& reclaimer;
    CheckpointSchedule& schedule;
    BudgetSource budget;
  };

  explicit Checkpointer(Parts parts) : parts_(std::move(parts)) {}

  enum class Phase : std::uint8_t {
    first,  ///< Clients are waiting for the store to start, so tables only spill.
    running,
    last,  ///< Nothing more will be logged.
  };

  Task<Result<>> run(Phase phase, std::uint64_t incarnation, std::uint64_t crashes);

  std::uint64_t catalog_bytes = 0;
  /// Segments of the log that recovery found filled, which the next checkpoint closes.
  std::vector<SegmentId> replayed;

 private:
  struct Job {
    const Volume* volume = nullptr;
    std::shared_ptr<Step> step;
    /// True if every earlier step will be done by the time that this one's turn comes.
    bool is_next = false;
  };

  [[nodiscard]] std::vector<Job> freeze_layers();
  /// Loads the pages that the next windows of the table will need, and returns where those end.
  Task<Result<std::uint64_t>> prefetch(const Volume& volume, const ExtentTable& table,
                                       std::uint64_t offset);
  /// Returns true if the whole table went into the volume's own rows.
  Task<Result<bool>> move_layer(const Job& job, bool may_merge);
  Task<Result<std::vector<PageCount>>> write_index(Blob catalog);

  Parts parts_;
  /// How many more transactions this checkpoint may spend on merging before it spills.
  std::uint64_t merge_allowance_ = 0;
};

}  // namespace varve
