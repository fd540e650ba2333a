#include "store/engine/engine.h"

namespace varve {
namespace {

MemoryPlan plan_memory(std::uint64_t memory_bytes, const Geometry& geometry) {
  const std::uint64_t table_bytes = geometry.segment_count() * sizeof(Segment);
  const std::uint64_t rest = memory_bytes - std::min(table_bytes, memory_bytes / 2);
  // One table fills while the one before is merged. The upper bound keeps recovery short.
  return {.index_bytes = rest / 2,
          .recent_entries = std::clamp(rest / 5 / ExtentTable::kEntryMemoryBytes, 256UL, 400'000UL),
          .stream_bytes = std::min(rest / 24, 8 * kMiB),
          .shared_bytes = rest * 9 / 10};
}

bool can_progress(const Media& media) {
  return media.writable() && !media.full_host().is_overdue();
}

}  // namespace

Engine::Engine(Executor& loop, Assembly assembly, const OpenOptions& options)
    : executor(loop),
      report(options.report),
      memory(plan_memory(options.memory_bytes, assembly.superblock.geometry)),
      media(loop, std::move(assembly), report) {
  index.pace = [this] { return pace_maintenance(); };
  queue.holds_writes = [this] {
    if (!is_started || !cleaning.holds_back_writers()) return false;
    wake();
    return true;
  };
  media.full_host().free_space = [this] { return provisioner.give_back_for_write(); };
  media.full_host().notify = [this] {
    log.progress().notify_all();
    progress.notify_all();
    wake();
  };
}

Result<> Engine::takes_writes() const {
  VARVE_TRY(media.writable());
  if (is_starting) return FullHost::refusal();
  if (!is_started) return fail(Errc::not_permitted, "the store is open only for reading");
  return {};
}

std::uint64_t Engine::unused_memory_bytes() const {
  const std::uint64_t used = lent_memory_bytes + index.memory_bytes() +
                             (schedule.backlog().entries * ExtentTable::kEntryMemoryBytes);
  return memory.shared_bytes - std::min(used, memory.shared_bytes);
}

Task<> Engine::pace_maintenance() {
  cache.shrink();
  queue.dispatch();
  return queue.pace(maintenance_began);
}

bool Engine::is_reclaiming() const {
  return !catalog.recyclable.empty() || reclaimer.has_work() || reclaimer.waits_for_checkpoint() ||
         splitter.is_shortening();
}

Task<Result<>> Engine::await_checkpoint(Instant deadline) {
  const std::uint64_t wanted = schedule.request();
  wake();
  while (schedule.ended() < wanted && can_progress(media) && executor.now() < deadline) {
    co_await progress.wait_until(deadline);
  }
  co_return media.writable();
}

Task<Result<>> Engine::await_idle(Instant deadline) {
  VARVE_CO_TRY(co_await await_checkpoint(deadline));
  if (!is_reclaiming() && !schedule.has_unlogged()) co_return Result<>();
  while (is_reclaiming() && can_progress(media) && executor.now() < deadline) {
    co_await progress.wait_until(deadline);
  }
  co_return co_await await_checkpoint(deadline);
}

}  // namespace varve
