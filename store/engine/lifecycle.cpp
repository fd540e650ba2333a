#include "store/engine/lifecycle.h"

#include <fmt/chrono.h>

#include "store/api/limits.h"
#include "store/api/upgrade_notice.h"
#include "store/engine/maintenance.h"
#include "store/epoch/journal.h"
#include "store/epoch/recycle.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

Result<Geometry> plan_geometry(const Device& device, const FormatOptions& options) {
  const std::uint64_t size = options.size_bytes == 0 ? device.size() : options.size_bytes;
  const std::uint64_t segment =
      options.segment_bytes == 0 ? default_segment_bytes(size) : options.segment_bytes;
  if (!Geometry{kMinSegments * segment, segment}.is_valid()) {
    return fail(Errc::invalid, "a segment's size must be a power of two from 256K to 256M");
  }
  const std::uint64_t least = options.segment_bytes == 0 ? kMinStoreBytes : kMinSegments * segment;
  if (size < least) {
    return fail(Errc::invalid, "a store of {} bytes is too small; give it at least {}M", size,
                least / kMiB);
  }
  if (size / segment > kMaxSegments) {
    return fail(Errc::invalid, "a store with segments of {}K can have at most {}G", segment / kKiB,
                kMaxSegments * segment / kGiB);
  }
  return Geometry{size, segment};
}

Result<> replay_entry(Engine& engine, const Entry& entry) {
  Catalog& catalog = engine.catalog;
  if (const auto* move = std::get_if<Move>(&entry)) return engine.moves.replay(*move);
  if (const auto* command = std::get_if<Command>(&entry)) {
    if (const Result<> allowed = check_command(catalog, *command); !allowed) {
      const bool is_later = allowed.error().code == Errc::unsupported;
      return fail(is_later ? Errc::unsupported : Errc::corrupt, "the log cannot be replayed: {}",
                  allowed.error().message);
    }
    apply_command(catalog, *command);
    engine.schedule.add({.entries = 1});
    return {};
  }
  const auto& write = std::get<Write>(entry);
  Volume* volume = catalog.find(write.volume);
  if (volume == nullptr || !volume->is_live() || !check_open(*volume->shard, write.extent.birth)) {
    return fail(
        Errc::corrupt,
        "the log cannot be replayed: it has a write to an unknown volume or a closed epoch");
  }
  catalog.record_write(*volume, write.extent);
  engine.schedule.add({.entries = 1, .bytes = write.extent.charge()});
  return {};
}

Task<Result<>> find_layers_with_rows(Index& index, const Catalog& catalog) {
  for (const auto& [id, volume] : catalog.volumes) {
    for (const std::shared_ptr<Step>& step : volume.steps) {
      Layer& layer = step->layer;
      if (!layer.has_rows) continue;
      const auto look = [&](Transaction& transaction) {
        layer.has_rows = transaction.first_key(rows_of(IndexTable::head, layer.id)) ||
                         transaction.first_key(rows_of(IndexTable::zeroed, layer.id));
      };
      // Damage here must not keep the rest of the store from opening.
      const Result<> looked = co_await index.run(look);
      if (!looked) layer.has_rows = true;
    }
  }
  co_return Result<>();
}

Result<> reopen_log_segments(Engine& engine) {
  std::vector<SegmentId> ids = engine.replay.filled;
  ids.push_back(engine.replay.end.segment);
  ids.push_back(engine.replay.end.next_segment);
  for (const SegmentId id : ids) {
    const Segment& segment = engine.segments[id];
    if (segment.state == Segment::State::open ||
        (segment.live_bytes > 0 && segment.kind != Segment::Kind::chunks)) {
      return fail(Errc::corrupt, "the log runs into segment {}, which is in use", raw(id));
    }
    engine.segments.reopen(id, Segment::Kind::chunks);
  }
  engine.checkpointer.replayed = engine.replay.filled;
  return {};
}

/// A detached half serves old data under a name that scripts and units may still use. A commit
/// shows that somebody means to.
void warn_if_detached(const Engine& engine) {
  const std::optional<Parent>& parent = engine.media.superblock().parent;
  if (!parent || parent->relation != Parent::Relation::detached) return;
  const bool is_dated = parent->since != WallTime();
  // Format 1 has no date to compare commits with, so there the upgrade ends the warning.
  if (!is_dated && engine.media.superblock().format == kFormatVersion) return;
  for (const auto& [name, shard] : engine.catalog.live_shards) {
    const auto& snapshots = shard->snapshots;
    if (is_dated && !snapshots.empty() && snapshots.rbegin()->second.time > parent->since) return;
  }
  const std::time_t since = parent->since.time_since_epoch().count();
  engine.report(Severity::warning,
                fmt::format("{} was detached from {}{}, and is a store of its own that lacks all "
                            "later writes",
                            quote(engine.media.halves().front().record.path), quote(parent->path),
                            is_dated ? fmt::format(" at {:%FT%TZ}", fmt::gmtime(since)) : ""));
}

/// For what the next checkpoint makes true.
void remark_with_checkpoint(Engine& engine, std::string text, const Actor& actor = {}) {
  add_to_journal(engine.catalog, {.kind = Command::Kind::remark,
                                  .text = std::move(text),
                                  .actor = actor,
                                  .given_at = engine.executor.wall_time()});
}

/// Makes what recovery found the only thing that a later recovery can find.
Task<Result<>> make_recovery_durable(Engine& engine) {
  // The first superblock that is written here upgrades a store. The checkpoint at the end
  // overwrites the other slot at each place, before one of the old format could be out of date.
  const std::uint32_t old_format = engine.media.superblock().format;
  const std::uint64_t crashes_before = engine.media.superblock().checkpoint.crashes;
  // A stale half may have missed a growth, and it takes every write from here on.
  if (const std::shared_ptr<Device> stale = engine.media.stale_half();
      stale && engine.media.writable()) {
    const Result<> grown = co_await stale->grow(engine.media.geometry().size_bytes);
    if (!grown) engine.media.give_up_on(*stale, grown.error());
  }
  // After a kill, the checkpoint and the records may still be only in the device's cache.
  VARVE_CO_TRY(co_await engine.media.sync());
  for (const RecordHeader& header : engine.replay.disputed) {
    VARVE_CO_TRY(co_await reconcile_record(engine.media, header));
  }
  // Some superblock may still name the checkpoint before, whose segments are about to be reused.
  VARVE_CO_TRY(co_await engine.media.republish());
  if (old_format != kFormatVersion) {
    engine.report(Severity::warning,
                  fmt::format("{} from format {} to format {}; earlier releases of "
                              "Varve cannot open it any more",
                              kUpgradeNotice, old_format, kFormatVersion));
  }
  engine.segments.forget_empty();
  engine.provisioner.rescan();
  co_await engine.provisioner.fill();
  engine.incarnation += 1 + (engine.executor.random() % std::numeric_limits<std::uint32_t>::max());
  engine.log.begin(engine.incarnation, engine.replay.end);
  engine.cleaned.begin(engine.incarnation, std::nullopt);
  if (old_format != kFormatVersion) {
    remark_with_checkpoint(engine, fmt::format("upgrade from format {}", old_format));
  }
  if (engine.crashes != crashes_before) {
    remark_with_checkpoint(engine, engine.replay.loss.empty()
                                       ? "recovery after a crash"
                                       : "recovery after a crash, with --accept-log-loss");
  }
  engine.replay = {};
  co_return co_await engine.checkpoint(Checkpointer::Phase::first);
}

/// On a full host this may take any time, and the store is read meanwhile.
Task<> finish_starting(Engine& engine) {
  const Result<> recovered = co_await make_recovery_durable(engine);
  engine.is_starting = false;
  engine.progress.notify_all();
  if (!recovered) {
    engine.media.stop_writes(recovered.error().message);
    co_return;
  }
  engine.is_started = true;
  engine.background.spawn(engine.provisioner.run());
  engine.background.spawn(run_maintenance(engine));
}

/// Only at a store's first start, and no refusal: zvols and many SSDs report large physical
/// sectors, yet never tear them.
void warn_of_large_sectors(const Engine& engine) {
  const std::uint32_t sector_bytes = engine.media.traits().physical_sector_bytes;
  if (sector_bytes <= kBlockBytes || engine.incarnation != 0) return;
  engine.report(Severity::warning,
                fmt::format("the disk under the store has physical sectors of {} bytes; flushed "
                            "data is safe there only if a power cut cannot tear such a sector",
                            sector_bytes));
}

}  // namespace

Task<Result<>> format_store(Executor& executor, Device& device, FormatOptions options) {
  const Result<Geometry> geometry = plan_geometry(device, options);
  if (!geometry) co_return failure_of(geometry);
  VARVE_CO_TRY(co_await device.grow(geometry->size_bytes));
  VARVE_CO_TRY(co_await erase_superblocks(device));

  Half half{.record = {executor.random(), true, device.name().substr(0, kMaxPathBytes),
                       device.fingerprint()}};
  half.device = std::shared_ptr<Device>(&device, [](Device*) {});
  Assembly assembly{
      .superblock = {.store = {executor.random(), executor.random()}, .geometry = *geometry},
      .halves = {half}};
  assembly.superblock.id = assembly.superblock.store;
  assembly.superblock.halves = {half.record};
  Engine engine(executor, std::move(assembly), {.report = [](Severity, const std::string&) {}});
  engine.media.allow_writes();
  co_await engine.provisioner.fill();
  if (!engine.budget().allows(Tier::freeing) || !engine.budget().host_allows_cleaning()) {
    co_return fail(Errc::no_space, "the file system has no room for {}; free some space there",
                   quote(device.name()));
  }
  LogPosition start;
  for (SegmentId* id : {&start.segment, &start.next_segment}) {
    *id = engine.segments.open(Segment::Kind::chunks).value();
  }
  engine.log.begin(0, start);
  engine.catalog.settings.set(kScrubEvery, kUsualScrubInterval);
  engine.catalog.formatted = executor.wall_time();
  remark_with_checkpoint(engine, fmt::format("format --size {}", geometry->size_bytes),
                         options.actor);
  co_return co_await engine.checkpoint(Checkpointer::Phase::last);
}

Task<Result<>> load_segments(Index& index, const Checkpoint& checkpoint, Segments& segments) {
  const std::function load_group = [&](const Row& row) -> Result<> {
    if (segments.load_group(row.key.major, row.value)) return {};
    return fail(Errc::corrupt, "the store's table of segments is malformed");
  };
  VARVE_CO_TRY(co_await index.for_each_row(whole(IndexTable::segments), load_group));
  for (const PageCount& late : checkpoint.late_pages) {
    segments.load_late_pages(late.segment, late.pages);
  }
  co_return Result<>();
}

Task<Result<std::uint64_t>> load_catalog(Index& index, Catalog& catalog) {
  Blob row;
  const auto fetch = [&](Transaction& transaction) { row = transaction.get(kCatalogKey); };
  VARVE_CO_TRY(co_await index.run(fetch));
  VARVE_CO_TRY(decode_catalog(row, catalog));
  VARVE_CO_TRY(co_await find_layers_with_rows(index, catalog));
  co_return row.size();
}

Task<Result<>> recover(Engine& engine, bool accept_log_loss) {
  const Checkpoint& checkpoint = engine.media.superblock().checkpoint;
  engine.crashes = checkpoint.crashes + (checkpoint.is_final ? 0 : 1);
  VARVE_CO_TRY(co_await load_segments(engine.index, checkpoint, engine.segments));
  engine.index.writer().resume(checkpoint.next_page);
  const Result<std::uint64_t> catalog_bytes = co_await load_catalog(engine.index, engine.catalog);
  if (!catalog_bytes) co_return failure_of(catalog_bytes);
  engine.checkpointer.catalog_bytes = *catalog_bytes;

  const std::function apply = [&](const Entry& entry) { return replay_entry(engine, entry); };
  Result<Replay> replay = co_await replay_log(engine.media, apply);
  if (!replay) co_return failure_of(replay);
  engine.replay = std::move(*replay);
  const Result<bool> has_moved = co_await engine.moves.apply_replayed();
  VARVE_CO_TRY(has_moved);
  if (!*has_moved && engine.replay.loss.empty()) {
    engine.replay.loss = "a part of the index that the log changes cannot be read";
  }
  VARVE_CO_TRY(reopen_log_segments(engine));
  engine.reclaimer.drop_empty_layers();
  recycle(engine.catalog);
  warn_if_detached(engine);

  if (engine.replay.loss.empty()) co_return Result<>();
  const std::string loss = fmt::format("{}, so flushed writes may be missing", engine.replay.loss);
  if (accept_log_loss) {
    engine.report(Severity::warning, loss + "; going on without them");
  } else {
    engine.media.stop_writes(loss +
                             "; copy the store first, because `varve serve --accept-log-loss` goes "
                             "on without them for good");
  }
  co_return Result<>();
}

Task<Result<>> start_engine(Engine& engine) {
  if (engine.is_started || engine.is_starting) co_return engine.media.writable();
  warn_of_large_sectors(engine);
  engine.media.allow_writes();
  engine.media.set_waits_for_room(true);
  engine.is_starting = true;
  engine.background.spawn(finish_starting(engine));
  while (engine.is_starting && !engine.media.full_host().is_overdue()) {
    co_await engine.progress.wait();
  }
  if (engine.is_starting) engine.report(Severity::error, FullHost::refusal().value().message);
  co_return engine.media.writable();
}

Task<Result<>> stop_engine(Engine& engine) {
  engine.media.set_waits_for_room(false);
  while (engine.is_starting) co_await engine.progress.wait();
  if (!std::exchange(engine.is_started, false)) co_return Result<>();
  // Writes become durable first, so that nothing that goes wrong later can cost them.
  Result<> outcome = co_await engine.log.flush();
  engine.is_stopping = true;
  engine.wake();
  engine.provisioner.stop();
  co_await engine.background.join();
  if (outcome) {
    co_await engine.provisioner.fill();
    outcome = co_await engine.checkpoint(Checkpointer::Phase::last);
  }
  co_await engine.log.stop();
  co_await engine.cleaned.stop();
  co_return outcome;
}

}  // namespace varve
