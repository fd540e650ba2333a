#include "store/engine/checkpointer.h"

#include "store/api/limits.h"
#include "store/engine/engine.h"
#include "store/epoch/catalog_codec.h"
#include "store/epoch/merge.h"

namespace varve {
namespace {

/// A long zeroing may cover any amount of data. Past this many transactions of it, the rest is
/// left to the reclaimer, so that a checkpoint's time stays in proportion to its entries.
constexpr std::uint64_t kZeroingAllowance = 256;

}  // namespace

std::vector<Checkpointer::Job> Checkpointer::freeze_layers() {
  std::vector<Job> jobs;
  for (const VolumeId id : engine_.catalog.busy) {
    const Volume& volume = engine_.catalog.volumes.at(id);
    bool is_next = true;
    for (const std::shared_ptr<Step>& step : volume.steps) {
      is_next = is_next && step->kind == Step::Kind::write && !step->layer.has_rows &&
                step->epoch <= volume.shard->staging;
      if (step->layer.recent.empty()) continue;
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
    return keys.size() < engine_.index.prefetch_rows();
  });
  VARVE_CO_TRY(co_await engine_.index.prefetch(keys));
  co_return offset;
}

Task<Result<bool>> Checkpointer::move_layer(const Job& job, bool may_merge) {
  Layer& layer = job.step->layer;
  std::optional<std::uint64_t> offset = 0;
  std::optional<std::uint64_t> reached;
  std::uint64_t prefetched = 0;
  const auto attempt = [&](Transaction& transaction) {
    reached = may_merge
                  ? merge_frozen(transaction, engine_.catalog, *job.volume, *job.step, *offset)
                  : spill_frozen(transaction, engine_.catalog, layer, *offset);
  };
  for (; offset; offset = reached) {
    // Merging can rewrite much of the index. Spilling needs little space, and is always possible.
    may_merge = may_merge && merge_allowance_ > 0 && engine_.budget().allows(Tier::background);
    if (may_merge) --merge_allowance_;
    if (!may_merge) layer.has_rows = true;
    if (may_merge && *offset >= prefetched) {
      const Result<std::uint64_t> end = co_await prefetch(*job.volume, layer.frozen, *offset);
      prefetched = end.value_or(0);
    }
    VARVE_CO_TRY(co_await engine_.index.run(attempt));
    VARVE_CO_TRY(co_await engine_.index.throttle());
  }
  layer.frozen = {};
  co_return may_merge;
}

Task<Result<std::vector<PageCount>>> Checkpointer::write_index(Blob catalog) {
  Index& index = engine_.index;
  const auto put_catalog = [&](Transaction& transaction) { transaction.put(kCatalogKey, catalog); };
  VARVE_CO_TRY(co_await index.run(put_catalog));
  if (index.dirty_bytes() > engine_.media.geometry().segment_bytes * kMaxLateSegments / 8) {
    VARVE_CO_TRY(co_await index.flush());
  }
  // Storing the segment table frees the pages that held it, which changes the table again.
  for (auto groups = engine_.segments.take_changed_groups(); !groups.empty();
       groups = engine_.segments.take_changed_groups()) {
    const auto put_groups = [&](Transaction& transaction) {
      for (const std::uint32_t group : groups) {
        transaction.put(key_in(IndexTable::segments, OwnerId{}, group),
                        engine_.segments.encode_group(group));
      }
    };
    VARVE_CO_TRY(co_await index.run(put_groups));
    if (index.dirty_bytes() > engine_.media.geometry().segment_bytes * kMaxLateSegments / 4) {
      VARVE_CO_TRY(co_await index.flush());
    }
  }
  co_return co_await index.flush();
}

Task<Result<>> Checkpointer::run(Phase phase) {
  VARVE_CO_TRY(engine_.media.writable());
  // Everything up to the first suspension is one instant: the state that the checkpoint holds.
  Checkpoint checkpoint{.incarnation = engine_.incarnation,
                        .is_final = phase == Phase::last,
                        .crashes = engine_.crashes,
                        .log = engine_.log.seal()};
  std::vector<SegmentId> filled = engine_.log.take_filled();
  filled.insert(filled.end(), replayed.begin(), replayed.end());
  replayed.clear();
  const std::vector<Job> jobs = freeze_layers();
  Blob catalog = encode_catalog(engine_.catalog);
  catalog_bytes = catalog.size();
  frozen = std::exchange(recent, {});

  merge_allowance_ =
      kZeroingAllowance + jobs.size() + (2 * frozen.entries / kWindowsPerTransaction);
  if (phase == Phase::first) merge_allowance_ = 0;
  const Volume* spilled = nullptr;
  for (const Job& job : jobs) {
    const Result<bool> merged = co_await move_layer(job, job.is_next && job.volume != spilled);
    if (!merged) co_return failure_of(merged);
    if (!*merged) spilled = job.volume;
  }
  frozen = {};
  engine_.reclaimer.drop_empty_layers();

  VARVE_CO_TRY(co_await engine_.cleaned.drain());
  for (const SegmentId id : engine_.cleaned.take_filled()) filled.push_back(id);
  for (const SegmentId id : filled) engine_.segments.close(id);
  Result<std::vector<PageCount>> late_pages = co_await write_index(std::move(catalog));
  if (!late_pages) co_return failure_of(late_pages);
  checkpoint.root = engine_.index.root();
  checkpoint.next_page = engine_.index.writer().next_page();
  checkpoint.late_pages = std::move(*late_pages);
  std::vector<SegmentId> retired = engine_.segments.retire_empty();

  // Merging has heeded the commands that came meanwhile, so those must be durable too.
  VARVE_CO_TRY(co_await engine_.log.drain());
  VARVE_CO_TRY(co_await engine_.media.sync());
  VARVE_CO_TRY(co_await engine_.media.publish(std::move(checkpoint)));
  engine_.segments.release(std::move(retired));
  co_return Result<>();
}

}  // namespace varve
