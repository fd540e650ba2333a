// The parts of one open store, wired together. Each owns its state; this only gives them each
// other.
#pragma once

#include "store/engine/attachment.h"
#include "store/engine/checkpointer.h"
#include "store/engine/chunk_reader.h"
#include "store/engine/cleaner.h"
#include "store/engine/evacuator.h"
#include "store/engine/maintenance.h"
#include "store/engine/pauses.h"
#include "store/engine/resilver.h"
#include "store/epoch/reclaimer.h"
#include "store/log/replay.h"

namespace varve {

/// A longer write is logged in slices of this size, each of which is atomic.
inline constexpr std::uint64_t kMaxWriteSliceBytes = kMiB;

struct Engine {
  Engine(Executor& loop, Assembly assembly, const OpenOptions& options);

  [[nodiscard]] SpaceBudget budget() const;
  /// An error unless the store has started and not failed.
  [[nodiscard]] Result<> takes_writes() const;

  Executor& executor;
  EventSink report;
  Media media;
  Verifier verifier;
  Segments segments;
  Provisioner provisioner;
  Index index;
  RecordStream log;
  RecordStream cleaned;
  Catalog catalog;
  Attachments attachments;
  ChunkReader reader;
  Reclaimer reclaimer;
  Cleaner cleaner;
  Evacuator evacuator{*this};
  Checkpointer checkpointer;
  Resilver resilver;
  Maintenance maintenance;
  TaskGroup background;
  /// Notified when a command has become durable.
  Signal commanded{executor};
  Pauses pauses{executor};
  PackingPace pace{executor.worker_count()};

  /// How many entries may wait for one checkpoint.
  std::uint64_t max_recent_entries;
  std::uint64_t incarnation;
  /// As in Checkpoint, with the one that this open has found.
  std::uint64_t crashes = 0;
  /// What open found in the log, until start has dealt with it.
  Replay replay;
  /// The writes with which a store starts are under way, or wait for room on the host.
  bool is_starting = false;
  bool is_started = false;
};

}  // namespace varve
