#include "store/api/names.h"
#include "store/check/check.h"
#include "store/log/record_chain.h"

namespace varve {
namespace {

constexpr std::size_t kMaxChunksInFlight = 32;
/// These bound the memory of a check, whatever the size of the segments and of the damage.
constexpr std::uint64_t kMaxSegmentsInFlight = 8;
constexpr std::uint64_t kMaxSegmentBytesInFlight = 256 * kMiB;
constexpr std::size_t kMaxUnhealedSegments = 1024;

bool is_whole(const RecordChain& chain) { return chain.breaks == 0; }

std::string describe_breaks(const RecordChain& chain, const Device& device) {
  return fmt::format("the header or the entries of the record at byte {} of {} are damaged{}",
                     raw(chain.first_break), quote(device.name()),
                     chain.breaks > 1 ? ", as are those of later records in its segment" : "");
}

/// Verifies the headers and entries of the records in every segment that holds live data or the end
/// of the log, on every half. A repair rewrites them from a half on which the segment's records are
/// all sound. Without one it has the live data moved, so that the segment becomes free.
class RecordCheck {
 public:
  /// Segments that are opened from here on are left out.
  RecordCheck(Engine& engine, Findings& findings)
      : engine_(engine), findings_(findings), start_clock_(engine.segments.clock()) {
    bounds_.resize(engine.segments.table().size());
    const LogPosition log =
        engine.replay.bytes > 0 ? engine.replay.end : engine.media.superblock().checkpoint.log;
    bounds_.at(raw(log.segment)).bytes = static_cast<std::uint32_t>(log.offset);
  }

  /// Call for every live chunk that has been written to the device, and then run().
  void add_live(const Chunk& chunk) {
    const Geometry& geometry = engine_.media.geometry();
    if (raw(chunk.address) / geometry.segment_bytes >= bounds_.size()) return;
    ChainBounds& bounds = bounds_[raw(geometry.segment_at(chunk.address))];
    const auto offset = static_cast<std::uint32_t>(raw(chunk.address) % geometry.segment_bytes);
    if (offset < bounds.chunk_offset) return;
    bounds = {std::max(bounds.bytes, offset), offset, static_cast<std::uint32_t>(chunk.checksum)};
  }

  Task<Result<>> run() {
    const std::uint64_t most = std::clamp<std::uint64_t>(
        kMaxSegmentBytesInFlight / engine_.media.geometry().segment_bytes, 1, kMaxSegmentsInFlight);
    for (std::uint32_t i = 0; i < bounds_.size();) {
      Result<> outcome;
      TaskGroup reads(engine_.executor);
      for (; i < bounds_.size() && outcome && unhealed_.size() < kMaxUnhealedSegments; ++i) {
        if (bounds_[i].bytes == 0) continue;
        co_await reads.wait_for_fewer_than(most);
        co_await findings_.pace();
        reads.spawn(check_segment(SegmentId{i}));
        outcome = findings_.advance(0);
      }
      co_await reads.join();
      VARVE_CO_TRY(outcome);
      if (!unhealed_.empty()) VARVE_CO_TRY(co_await evacuate_unhealed());
    }
    co_return Result<>();
  }

 private:
  /// False if the segment has been emptied, or opened anew, since the check began.
  [[nodiscard]] bool is_in_same_use(SegmentId id) const {
    const Segment& segment = engine_.segments[id];
    const std::uint32_t clock = engine_.segments.clock();
    return (segment.state == Segment::State::open ||
            (segment.state == Segment::State::closed && segment.live_bytes > 0)) &&
           segment.kind == Segment::Kind::chunks && clock - segment.stamp >= clock - start_clock_;
  }

  Task<RecordChain> read(Device& device, SegmentId id) const {
    return read_chain(device, engine_.media.superblock(), id, bounds_[raw(id)],
                      engine_.segments[id].state != Segment::State::open);
  }

  Task<> check_segment(SegmentId id) {
    const Geometry geometry = engine_.media.geometry();
    if (!is_in_same_use(id) || engine_.replay.disputes(geometry.start_of(id), geometry.end_of(id)))
      co_return;
    const Segments::ReadGuard guard(engine_.segments);
    const std::vector<std::shared_ptr<Device>> devices = engine_.media.trusted();
    std::vector<RecordChain> chains(devices.size());
    for (std::size_t i = 0; i < devices.size(); ++i) chains[i] = co_await read(*devices[i], id);
    if (std::ranges::all_of(chains, is_whole)) co_return;

    // A record from a broken chain may be a stale one, whose entries would overwrite live chunks.
    const auto whole = std::ranges::find_if(chains, is_whole);
    const bool heals = findings_.repairs() && whole != chains.end();
    for (std::size_t i = 0; heals && i < whole->parts.size(); ++i) {
      std::ignore = co_await engine_.verifier.examine(whole->parts[i], true);
    }
    for (std::size_t i = 0; i < devices.size(); ++i) {
      if (is_whole(chains[i])) continue;
      Damage damage{.what = describe_breaks(chains[i], *devices[i])};
      if (heals) {
        const RecordChain again = co_await read(*devices[i], id);
        damage.repaired = is_whole(again);
      }
      if (damage.repaired || !findings_.repairs()) {
        findings_.add(std::move(damage));
      } else {
        unhealed_[id].push_back(std::move(damage));
      }
    }
  }

  Task<Result<>> evacuate_unhealed() {
    for (const auto& [id, damage] : unhealed_) {
      if (is_in_same_use(id)) engine_.evacuator.request(id);
    }
    engine_.wake();
    while (engine_.evacuator.has_work() && engine_.takes_writes()) {
      VARVE_CO_TRY(findings_.advance(0));
      const Instant next_look = engine_.executor.now() + std::chrono::milliseconds(200);
      co_await engine_.progress.wait_until(next_look);
    }
    for (auto& [id, found] : std::exchange(unhealed_, {})) {
      for (Damage& damage : found) {
        damage.repaired = !is_in_same_use(id) && engine_.takes_writes();
        findings_.add(std::move(damage));
      }
    }
    co_return Result<>();
  }

  Engine& engine_;
  Findings& findings_;
  std::uint32_t start_clock_;
  /// By segment.
  std::vector<ChainBounds> bounds_;
  std::map<SegmentId, std::vector<Damage>> unhealed_;
};

struct Version : DataVersion {
  Verifier::Verdict verdict;
};

bool is_buffered(const Engine& engine, const Chunk& chunk) {
  return !engine.log.buffered(chunk).empty() || !engine.cleaned.buffered(chunk).empty();
}

Task<> examine_chunk(Engine& engine, RecordCheck& records, Version& version, bool repair) {
  const Chunk& chunk = version.extent.chunk;
  if (is_buffered(engine, chunk)) co_return;
  records.add_live(chunk);
  Verifier::Verdict& verdict = version.verdict;
  verdict = co_await engine.verifier.examine(stored_at(chunk), repair);
  if (!verdict.bytes) co_return;
  if (engine.replay.disputes(chunk.address, chunk.address + 1)) verdict.bad_replicas = 0;
  const Buffer plain(chunk.logical_bytes);
  if (unpack_chunk(chunk, *verdict.bytes, 0, plain.bytes())) {
    verdict.bytes.emplace();
  } else {
    verdict = {.bad_replicas = 1};
  }
}

/// True if `volume` can show a version of the volume `name` outside that version's own epochs: as
/// a clone, or through an abort or a rollback that has not reached the index yet.
bool may_borrow_from(const Catalog& catalog, const Volume* volume, const std::string& name) {
  if (volume->name == name && volume->has_step_back()) return true;
  while (volume->origin) {
    volume = catalog.find(volume->origin->volume);
    if (volume->name == name) return true;
  }
  return false;
}

/// Where a volume shows a lost extent, if anywhere.
std::optional<Damage> locate_in(Resolver& resolver, const Volume& volume, const Extent& lost) {
  std::vector<Epoch> epochs;
  epochs.reserve(volume.shard->snapshots.size() + 1);
  for (const auto& [epoch, snapshot] : volume.shard->snapshots) epochs.push_back(epoch);
  epochs.push_back(volume.shard->staging);

  Damage damage{
      .what = "the data comes from a damaged snapshot", .volume = volume.name, .range = lost.range};
  for (const Epoch epoch : epochs) {
    Extents shown;
    if (volume.exists_at(epoch)) resolver.resolve({&volume, epoch}, lost.range, shown);
    if (std::ranges::count(shown, lost.chunk, &Extent::chunk) > 0) damage.epochs.push_back(epoch);
  }
  return damage.epochs.empty() ? std::nullopt : std::optional(damage);
}

Task<> report_borrowers(Engine& engine, Findings& findings, std::string origin, Extent lost) {
  std::vector<Damage> hurt;
  const auto look = [&](Transaction& transaction) {
    Resolver resolver(transaction, engine.catalog);
    hurt.clear();
    for (const auto& [id, volume] : engine.catalog.volumes) {
      if (!may_borrow_from(engine.catalog, &volume, origin)) continue;
      if (auto damage = locate_in(resolver, volume, lost)) hurt.push_back(std::move(*damage));
    }
  };
  // A lost page that fails the look-up is reported by itself.
  const Result<> looked = co_await engine.index.run(look);
  if (!looked) co_return;
  for (Damage& damage : hurt) findings.add(std::move(damage));
}

/// Await this in the same instant in which the versions were looked up.
Task<Result<>> check_versions(Engine& engine, Findings& findings, RecordCheck& records,
                              std::vector<Version> versions) {
  const Segments::ReadGuard guard(engine.segments);
  TaskGroup reads(engine.executor);
  for (Version& version : versions) {
    co_await reads.wait_for_fewer_than(kMaxChunksInFlight);
    co_await findings.pace();
    reads.spawn(examine_chunk(engine, records, version, findings.repairs()));
  }
  co_await reads.join();
  std::uint64_t bytes = 0;
  for (const Version& version : versions) {
    const Extent& extent = version.extent;
    bytes += extent.charge();
    if (version.verdict.bad_replicas == 0) continue;
    std::optional<Damage> damage =
        locate(engine.catalog, version.owner, extent.range, extent.birth, version.death);
    if (!damage) continue;
    findings.add(*damage, "the data", version.verdict);
    if (!version.verdict.bytes && findings.is_listing()) {
      co_await report_borrowers(engine, findings, damage->volume, extent);
    }
  }
  co_return findings.advance(bytes);
}

/// What a store that has not started, or has failed, holds only in its log.
Task<Result<>> check_recent(Engine& engine, Findings& findings, RecordCheck& records) {
  std::vector<Version> versions;
  for (const VolumeId id : engine.catalog.busy) {
    for (const std::shared_ptr<Step>& step : engine.catalog.volumes.at(id).steps) {
      for (const ExtentTable* table : {&step->layer.frozen, &step->layer.recent}) {
        table->visit({0, range_of(kEndWindow).offset}, [&](const Extent& extent) {
          if (extent.is_data()) versions.push_back({{step->layer.id, kForever, extent}});
          return true;
        });
      }
    }
  }
  return check_versions(engine, findings, records, std::move(versions));
}

ScrubPosition position_of(const DataVersion& version) {
  const std::uint64_t table = version.death == kForever ? 1 : 2;
  return {version.owner >= kFirstLayerId ? 0 : table, version.owner,
          window_at(version.extent.range.offset)};
}

/// Keeps the catalog's record of a scheduled scrub up to date.
class ProgressRecord {
 public:
  ProgressRecord(Engine& engine, const Findings& findings)
      : engine_(engine), findings_(findings), saved_at_(engine.executor.now()) {}

  /// Versions before this have been verified.
  [[nodiscard]] ScrubPosition start() const {
    const std::optional<ScrubProgress>& progress = engine_.catalog.scrub;
    return findings_.is_scheduled() && progress ? progress->position.value_or(ScrubPosition{})
                                                : ScrubPosition{};
  }

  void advance_to(const ScrubPosition& position) {
    std::optional<ScrubProgress>& progress = engine_.catalog.scrub;
    if (!findings_.is_scheduled() || !progress) return;
    progress = {findings_.totals_at(progress->totals.time), position};
    // A clean stop saves it anyway, so this only bounds what a crash makes the scrub repeat.
    if (engine_.executor.now() < saved_at_ + CheckpointSchedule::kMaxAge) return;
    saved_at_ = engine_.executor.now();
    engine_.schedule.add_unlogged();
    engine_.wake();
  }

 private:
  Engine& engine_;
  const Findings& findings_;
  Instant saved_at_;
};

}  // namespace

Task<Result<>> check_data(Engine& engine, Findings& findings) {
  RecordCheck records(engine, findings);
  if (!engine.takes_writes()) VARVE_CO_TRY(co_await check_recent(engine, findings, records));
  ProgressRecord progress(engine, findings);
  const ScrubPosition start = progress.start();
  progress.advance_to(start);
  // The pages that the scan steps over have been reported.
  for (VersionScan scan(engine.index);;) {
    const std::optional<std::vector<DataVersion>> found = co_await scan.next();
    if (!found) break;
    std::vector<Version> versions;
    for (const DataVersion& version : *found) {
      if (position_of(version) >= start) {
        versions.push_back({version});
      } else if (!is_buffered(engine, version.extent.chunk)) {
        records.add_live(version.extent.chunk);
      }
    }
    const bool has_new = !versions.empty();
    VARVE_CO_TRY(co_await check_versions(engine, findings, records, std::move(versions)));
    if (has_new) progress.advance_to(position_of(found->back()));
    co_await engine.executor.yield();
  }
  co_return co_await records.run();
}

}  // namespace varve
