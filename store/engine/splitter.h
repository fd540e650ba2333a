// Carries out splits: it gives a clone copies of the chunks that it inherits, window by window.
//
// The copying is not logged, and changes nothing that a reader can see. A checkpoint stores how far
// it has come. Only when one holds all of it does a logged command take the origin away.
#pragma once

#include "store/engine/accounts.h"
#include "store/engine/chunk_reader.h"
#include "store/epoch/view.h"
#include "store/index/index.h"
#include "store/space/budget.h"

namespace varve {

class Splitter {
 public:
  struct Parts {
    Executor& executor;
    Catalog& catalog;
    const Accounts& accounts;
    Index& index;
    ChunkReader& reader;
    RecordStream& output;
    BudgetSource budget;
    EventSink report;
  };

  explicit Splitter(Parts parts) : parts_(std::move(parts)) {}

  [[nodiscard]] bool has_work() const;
  /// A volume whose split can go on now, or null. They take turns.
  [[nodiscard]] Volume* next_due();
  /// True while a chain of removed origins is being shortened.
  [[nodiscard]] bool is_shortening() const;
  /// Why the volume's split cannot go on for now; empty if it can.
  [[nodiscard]] std::string obstacle_of(const Volume& volume) const;
  /// Copies about a MiB, and returns how much. Damage stops that split, and is no error here.
  Task<Result<std::uint64_t>> advance(VolumeId id);
  /// By how much a split would raise what the clone uses, and what the store does.
  struct Needs {
    std::uint64_t volume_bytes = 0;
    std::uint64_t store_bytes = 0;
  };
  Task<Result<Needs>> needs_of(VolumeId id);

 private:
  /// What some windows of a clone inherit.
  struct Batch {
    Extents extents;
    WindowId next_window{};
  };

  [[nodiscard]] bool is_due(VolumeId id) const;
  [[nodiscard]] Batch find_inherited(Transaction& transaction, const Volume& volume, VolumeId floor,
                                     WindowId from, std::uint64_t max_bytes) const;
  /// Points the extents to new copies of their chunks.
  Task<Result<std::uint64_t>> copy_chunks(VolumeId id, Extents& extents);
  Task<Result<std::uint64_t>> copy_batch(VolumeId id);

  Parts parts_;
  VolumeId last_served_{};
};

}  // namespace varve
