#include "store/engine/engine.h"

namespace varve {
namespace {

/// How the memory that the segment table leaves is shared out.
struct MemoryPlan {
  MemoryPlan(const OpenOptions& options, const Geometry& geometry) {
    const std::uint64_t table_bytes = geometry.segment_count() * sizeof(Segment);
    const std::uint64_t rest =
        options.memory_bytes - std::min(table_bytes, options.memory_bytes / 2);
    index_bytes = rest / 2;
    // One table fills while the one before is merged. The upper bound keeps recovery short.
    recent_entries =
        std::clamp<std::uint64_t>(rest / 5 / ExtentTable::kEntryMemoryBytes, 256, 400'000);
    stream_bytes = std::min<std::uint64_t>(rest / 24, 8 * kMiB);
  }

  std::uint64_t index_bytes;
  std::uint64_t recent_entries;
  std::uint64_t stream_bytes;
};

}  // namespace

Engine::Engine(Executor& loop, Assembly assembly, const OpenOptions& options)
    : executor(loop),
      report(options.report),
      media(loop, std::move(assembly), report),
      verifier(loop, media, report),
      segments(loop, media.geometry()),
      provisioner(
          loop, media, segments,
          [this] { return budget().floor(Tier::write) + (3 * kMaxWriteSliceBytes); },
          MemoryPlan(options, media.geometry()).stream_bytes, report),
      index(loop, media, verifier, segments, media.superblock().checkpoint.root,
            MemoryPlan(options, media.geometry()).index_bytes),
      log(loop, media, segments, Stream::log, MemoryPlan(options, media.geometry()).stream_bytes),
      cleaned(loop, media, segments, Stream::cleaned,
              MemoryPlan(options, media.geometry()).stream_bytes / 2),
      attachments(catalog),
      reader(loop, media, verifier, segments, {&log, &cleaned}),
      reclaimer(catalog, index),
      cleaner(
          loop, media, segments, index, catalog, cleaned,
          [this](std::uint64_t bytes) { return budget().allows(Tier::cleaner, bytes); },
          [this] { return maintenance.has_slack(); }),
      checkpointer(*this),
      resilver(media, segments, log, report),
      maintenance(*this),
      background(loop),
      max_recent_entries(MemoryPlan(options, media.geometry()).recent_entries),
      incarnation(media.superblock().checkpoint.incarnation) {
  media.full_host().free_space = [this] { return provisioner.give_back_for_write(); };
  media.full_host().notify = [this] {
    log.progress().notify_all();
    maintenance.progress().notify_all();
    maintenance.wake();
  };
}

SpaceBudget Engine::budget() const {
  const Backlog& recent = checkpointer.recent;
  const Backlog& frozen = checkpointer.frozen;
  return {segments,
          provisioner,
          {.backlog = {.entries = recent.entries + frozen.entries,
                       .bytes = recent.bytes + frozen.bytes},
           .dirty_index_bytes = index.dirty_bytes(),
           .catalog_bytes = checkpointer.catalog_bytes}};
}

Result<> Engine::takes_writes() const {
  VARVE_TRY(media.writable());
  if (is_starting) return FullHost::refusal();
  if (!is_started) return fail(Errc::not_permitted, "the store is open only for reading");
  return {};
}

}  // namespace varve
