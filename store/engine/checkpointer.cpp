#include "store/engine/checkpointer.h"

#include "store/api/limits.h"
#include "store/epoch/journal.h"
#include "store/epoch/merge.h"

namespace varve {
namespace {

/// A long zeroing may cover any amount of data. Past this many transactions of it, the rest is
/// left to the reclaimer, so that a checkpoint's time stays in proportion to its entries.
constexpr std::uint64_t kZeroingAllowance = 256;

}  // namespace

std::vector<Checkpointer::Job> Checkpointer::freeze_layers() {
  std::vector<Job> jobs;
  for (const VolumeId id : parts_.catalog.busy) {
    const Volume& volume = parts_.catalog.volumes.at(id);
    bool is_next = true;
    for (const std::shared_ptr<Step>& step : volume.steps) {
      is_next = is_next && step->kind == Step::Kind::write && !step->layer.has_rows &&
                step->epoch <= volume.shard->staging;
      if (step->layer.recent.empty()) continue;
      VARVE_ASSERT(step->layer.frozen.empty());
      step->layer.frozen = std::exchange(step->layer.recent, {});
      jobs.push_back({&volume, step, is_next});
    }
  }
  return jobs;
}

Task<Result<std::uint64_t>> Checkpointer::prefetch(const Volume& volume, const ExtentTable& table,
                                                   std::uint64_t offset) {
  std::vector<Key> keys;
  table.visit(between(offset, kMaxVolumeBytes), [&](const Extent& extent) {
    const Key key = version_key(owner_of(volume.id), window_at(extent.range.offset), kForever);
    if (keys.empty() || keys.back() != key) keys.push_back(key);
    offset = extent.range.end();
    return keys.size() < parts_.index.prefetch_rows();
  });
  VARVE_CO_TRY(co_await parts_.index.prefetch(keys));
  co_return offset;
}

Task<Result<bool>> Checkpointer::move_layer(const Job& job, bool may_merge) {
  Layer& layer = job.step->layer;
  std::optional<std::uint64_t> offset = 0;
  std::optional<std::uint64_t> reached;
  std::uint64_t prefetched = 0;
  const auto attempt = [&](Transaction& transaction) {
    reached = may_merge ? merge_frozen(transaction, parts_.catalog, *job.volume, *job.step, *offset)
                        : spill_frozen(transaction, parts_.catalog, layer, *offset);
  };
  for (; offset; offset = reached) {
    // Merging can rewrite much of the index. Spilling needs little space, and is always possible.
    may_merge = may_merge && merge_allowance_ > 0 && parts_.budget().allows(Tier::background);
    if (may_merge) --merge_allowance_;
    if (!may_merge) layer.has_rows = true;
    if (may_merge && *offset >= prefetched) {
      const Result<std::uint64_t> end = co_await prefetch(*job.volume, layer.frozen, *offset);
      prefetched = end.value_or(0);
    }
    VARVE_CO_TRY(co_await parts_.index.run(attempt));
    VARVE_CO_TRY(co_await parts_.index.throttle());
  }
  layer.frozen = {};
  co_return may_merge;
}

Task<Result<std::vector<PageCount>>> Checkpointer::write_index(Blob catalog) {
  Index& index = parts_.index;
  const auto put_catalog = [&](Transaction& transaction) { transaction.put(kCatalogKey, catalog); };
  VARVE_CO_TRY(co_await index.run(put_catalog));
  if (index.dirty_bytes() > parts_.media.geometry().segment_bytes * kMaxLateSegments / 8) {
    VARVE_CO_TRY(co_await index.flush());
  }
  // Storing the segment table frees the pages that held it, which changes the table again.
  for (auto groups = parts_.segments.take_changed_groups(); !groups.empty();
       groups = parts_.segments.take_changed_groups()) {
    const auto put_groups = [&](Transaction& transaction) {
      for (const std::uint32_t group : groups) {
        transaction.put(key_in(IndexTable::segments, OwnerId{}, group),
                        parts_.segments.encode_group(group));
      }
    };
    VARVE_CO_TRY(co_await index.run(put_groups));
    if (index.dirty_bytes() > parts_.media.geometry().segment_bytes * kMaxLateSegments / 4) {
      VARVE_CO_TRY(co_await index.flush());
    }
  }
  co_return co_await index.flush();
}

Task<Result<>> Checkpointer::run(Phase phase, std::uint64_t incarnation, std::uint64_t crashes) {
  VARVE_CO_TRY(parts_.media.writable());
  // Everything up to the first suspension is one instant: the state that the checkpoint holds.
  const std::uint64_t entries = parts_.schedule.recent().entries;
  parts_.schedule.begin(parts_.log.bytes_sealed());
  Checkpoint checkpoint{.incarnation = incarnation,
                        .is_final = phase == Phase::last,
                        .crashes = crashes,
                        .log = parts_.log.seal()};
  std::vector<SegmentId> filled = parts_.log.take_filled();
  filled.insert(filled.end(), replayed.begin(), replayed.end());
  replayed.clear();
  const std::vector<Job> jobs = freeze_layers();
  Blob catalog = encode_catalog(parts_.catalog);
  catalog_bytes = catalog.size();
  const std::size_t journal_rows = parts_.catalog.recent_journal.size();

  merge_allowance_ = kZeroingAllowance + jobs.size() + (2 * entries / kWindowsPerTransaction);
  if (phase == Phase::first) merge_allowance_ = 0;
  const Volume* spilled = nullptr;
  for (const Job& job : jobs) {
    const Result<bool> merged = co_await move_layer(job, job.is_next && job.volume != spilled);
    if (!merged) co_return failure_of(merged);
    if (!*merged) spilled = job.volume;
  }
  parts_.schedule.forget_frozen();
  parts_.reclaimer.drop_empty_layers();
  VARVE_CO_TRY(co_await save_journal(parts_.catalog, parts_.index, journal_rows,
                                     parts_.media.geometry().size_bytes,
                                     parts_.budget().allows(Tier::background)));

  VARVE_CO_TRY(co_await parts_.cleaned.drain());
  for (const SegmentId id : parts_.cleaned.take_filled()) filled.push_back(id);
  for (const SegmentId id : filled) parts_.segments.close(id);
  Result<std::vector<PageCount>> late_pages = co_await write_index(std::move(catalog));
  if (!late_pages) co_return failure_of(late_pages);
  VARVE_ASSERT(late_pages->size() <= kMaxLateSegments);
  checkpoint.root = parts_.index.root();
  checkpoint.next_page = parts_.index.writer().next_page();
  checkpoint.late_pages = std::move(*late_pages);
  std::vector<SegmentId> retired = parts_.segments.retire_empty();

  // Merging has heeded the commands that came meanwhile, so those must be durable too.
  VARVE_CO_TRY(co_await parts_.log.drain());
  VARVE_CO_TRY(co_await parts_.media.sync());
  VARVE_CO_TRY(co_await parts_.media.publish(std::move(checkpoint)));
  parts_.segments.release(std::move(retired));
  parts_.schedule.end();
  co_return Result<>();
}

}  // namespace varve
