// The parts of one open store, wired together. Each owns its state; this only gives them each
// other.
#pragma once

#include "store/engine/accounts.h"
#include "store/engine/admission.h"
#include "store/engine/attachment.h"
#include "store/engine/checkpointer.h"
#include "store/engine/chunk_reader.h"
#include "store/engine/cleaning_policy.h"
#include "store/engine/evacuator.h"
#include "store/engine/grants.h"
#include "store/engine/pauses.h"
#include "store/engine/resilver.h"
#include "store/engine/splitter.h"
#include "store/engine/tidier.h"
#include "store/log/replay.h"

namespace varve {

/// How the memory that the segment table leaves is shared out.
struct MemoryPlan {
  std::uint64_t index_bytes = 0;
  std::uint64_t recent_entries = 0;
  std::uint64_t stream_bytes = 0;
  /// For the index and the tables of recent writes together, and what they leave for chunks.
  std::uint64_t shared_bytes = 0;
};

struct Engine {
  Engine(Executor& loop, Assembly assembly, const OpenOptions& options);

  /// An error unless the store has started and not failed.
  [[nodiscard]] Result<> takes_writes() const;
  /// Call after anything that may have made background work.
  void wake() { segments.changed().notify_all(); }
  Task<Result<>> checkpoint(Checkpointer::Phase phase) {
    moves.forget();
    return checkpointer.run(phase, incarnation, crashes);
  }

  [[nodiscard]] std::uint64_t unused_memory_bytes() const;
  /// The maintenance loop awaits this between its steps.
  Task<> pace_maintenance();

  [[nodiscard]] bool cleaner_has_time() const {
    return !is_stopping && admission.has_slack() && !queue.has_waiting_writes();
  }
  [[nodiscard]] bool is_reclaiming() const;
  /// Waits for a checkpoint that holds everything up to now, unless a full host keeps it waiting.
  Task<Result<>> await_checkpoint(Instant deadline);
  Task<Result<>> await_idle(Instant deadline);

  Executor& executor;
  EventSink report;
  MemoryPlan memory;
  /// Notified after each checkpoint, and when background work runs out.
  Signal progress{executor};
  /// Notified when a command has become durable.
  Signal commanded{executor};
  BudgetSource budget = [this] {
    return SpaceBudget(segments, provisioner,
                       {schedule.backlog(), index.dirty_bytes(), checkpointer.catalog_bytes,
                        accounts.set_aside_bytes() + grants.set_aside_bytes()});
  };

  Media media;
  Verifier verifier{executor, media, report};
  Segments segments{executor, media.geometry()};
  Provisioner provisioner{
      executor,
      media,
      segments,
      [this] { return budget().floor(Tier::write) + (3 * kMaxWriteSliceBytes); },
      memory.stream_bytes,
      report};
  Index index{executor,          media, verifier, segments, media.superblock().checkpoint.root,
              memory.index_bytes};
  RecordStream log{executor, media, segments, Stream::log, memory.stream_bytes};
  RecordStream cleaned{executor, media, segments, Stream::cleaned, memory.stream_bytes / 2};
  Catalog catalog;
  Accounts accounts{executor, catalog, index};
  Grants grants;
  Attachments attachments{catalog};
  FairQueue queue{executor};
  ChunkCache cache{[this] { return unused_memory_bytes(); }};
  ChunkReader reader{{executor, media, verifier, segments, cache, queue, {&log, &cleaned}}};
  Reclaimer reclaimer{catalog, index};
  CheckpointSchedule schedule{executor, segments, memory.recent_entries};
  Checkpointer checkpointer{
      {media, segments, index, catalog, log, cleaned, reclaimer, schedule, budget}};
  Admission admission{{media, segments, provisioner, log, schedule, budget, progress, report}};
  MoveLog moves{{media, segments, index, log, cleaned, schedule, budget}};
  Cleaner cleaner{{executor, media, segments, index, catalog, cleaned, moves, budget,
                   [this] { return cleaner_has_time(); }, memory.recent_entries / 2}};
  Evacuator evacuator{
      {executor, segments, provisioner, verifier, index, log, cleaned, cleaner, budget, report}};
  CleaningPolicy cleaning{
      {media, segments, provisioner, budget,
       [this](std::span<const SegmentId> victims) { return cleaner.clean(victims); },
       [this] { return cleaner.finish(); }, [this] { return index.fits_in_memory(); },
       [this](SegmentId id) { evacuator.request(id); },
       [this] { return cleaned.room_in_segment() + index.writer().room_in_segment(); }}};
  Tidier tidier{
      {executor, segments, provisioner, verifier, index, cleaner, schedule, queue, budget}};
  Splitter splitter{{executor, catalog, accounts, index, reader, cleaned, budget, report}};
  Resilver resilver{media, segments, log, report};
  TaskGroup background{executor};
  Pauses pauses{executor};
  PackingPace pace{executor.worker_count()};

  std::uint64_t incarnation = media.superblock().checkpoint.incarnation;
  /// As in Checkpoint, with the one that this open has found.
  std::uint64_t crashes = 0;
  /// What open found in the log, until start has dealt with it.
  Replay replay;
  /// The writes with which a store starts are under way, or wait for room on the host.
  bool is_starting = false;
  bool is_started = false;
  bool is_stopping = false;
  /// What the owner has taken of the store's memory for a while.
  std::uint64_t lent_memory_bytes = 0;
  /// Those under way, on all Disks.
  std::size_t prefetches = 0;
  /// As in FairQueue::pace().
  Instant maintenance_began{};
};

}  // namespace varve
