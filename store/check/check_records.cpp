#include "store/check/check_records.h"

#include "store/api/names.h"

namespace varve {
namespace {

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

}  // namespace

RecordCheck::RecordCheck(Engine& engine, Findings& findings)
    : engine_(engine), findings_(findings), start_clock_(engine.segments.clock()) {
  bounds_.resize(engine.segments.table().size());
  const LogPosition log =
      engine.replay.bytes > 0 ? engine.replay.end : engine.media.superblock().checkpoint.log;
  bounds_.at(raw(log.segment)).bytes = static_cast<std::uint32_t>(log.offset);
}

void RecordCheck::add_live(const Chunk& chunk) {
  const Geometry& geometry = engine_.media.geometry();
  if (raw(chunk.address) / geometry.segment_bytes >= bounds_.size()) return;
  ChainBounds& bounds = bounds_[raw(geometry.segment_at(chunk.address))];
  const auto offset = static_cast<std::uint32_t>(raw(chunk.address) % geometry.segment_bytes);
  if (offset < bounds.chunk_offset) return;
  bounds = {std::max(bounds.bytes, offset), offset, static_cast<std::uint32_t>(chunk.checksum)};
}

bool RecordCheck::is_in_same_use(SegmentId id) const {
  const Segment& segment = engine_.segments[id];
  const std::uint32_t clock = engine_.segments.clock();
  return (segment.state == Segment::State::open ||
          (segment.state == Segment::State::closed && segment.live_bytes > 0)) &&
         segment.kind == Segment::Kind::chunks && clock - segment.stamp >= clock - start_clock_;
}

Task<RecordChain> RecordCheck::read(Device& device, SegmentId id) const {
  return read_chain(device, engine_.media.superblock(), id, bounds_[raw(id)],
                    engine_.segments[id].state != Segment::State::open);
}

Task<> RecordCheck::check_segment(SegmentId id) {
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

Task<Result<>> RecordCheck::evacuate_unhealed() {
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

Task<Result<>> RecordCheck::run() {
  const std::uint64_t most = std::clamp<std::uint64_t>(
      kMaxSegmentBytesInFlight / engine_.media.geometry().segment_bytes, 1, kMaxSegmentsInFlight);
  for (std::uint32_t i = 0; i < bounds_.size();) {
    Result<> outcome;
    TaskGroup reads(engine_.executor);
    for (; i < bounds_.size() && outcome && unhealed_.size() < kMaxUnhealedSegments; ++i) {
      if (bounds_[i].bytes == 0) continue;
      co_await reads.wait_for_fewer_than(most);
      reads.spawn(check_segment(SegmentId{i}));
      outcome = findings_.advance(0);
    }
    co_await reads.join();
    VARVE_CO_TRY(outcome);
    if (!unhealed_.empty()) VARVE_CO_TRY(co_await evacuate_unhealed());
  }
  co_return Result<>();
}

}  // namespace varve
