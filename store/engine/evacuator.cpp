#include "store/engine/evacuator.h"

namespace varve {
namespace {

/// An abort can move a version behind a scan, so a second one looks for what the first has left.
constexpr int kScansPerPass = 2;

}  // namespace

void Evacuator::request(SegmentId id) { queue_[id] = parts_.segments[id].stamp; }

bool Evacuator::holds_data(const Victims::value_type& victim) const {
  const Segment& segment = parts_.segments[victim.first];
  return segment.stamp == victim.second &&
         (segment.live_bytes > 0 || segment.state == Segment::State::open);
}

// The rest of the cleaner's segment may be too small, and the log may need a new one.
std::uint64_t Evacuator::space_for(SegmentId id) const {
  return parts_.segments[id].live_bytes + (2 * parts_.segments.geometry().segment_bytes);
}

bool Evacuator::has_work() const {
  return phase_ != Phase::idle ||
         (!queue_.empty() &&
          parts_.budget().allows(Tier::cleaner, space_for(queue_.begin()->first)));
}

bool Evacuator::begin_pass() {
  VARVE_ASSERT(victims_.empty());
  bool has_open = false;
  for (std::uint64_t bytes = 0; !queue_.empty();) {
    const auto victim = *queue_.begin();
    bytes += space_for(victim.first);
    // No segment is free before the pass ends, so only the first may use the cleaner's reserve.
    if (!victims_.empty() && !parts_.budget().allows(Tier::background, bytes)) break;
    queue_.erase(queue_.begin());
    if (!holds_data(victim)) continue;
    victims_.insert(victim);
    if (parts_.segments[victim.first].state != Segment::State::open) continue;
    has_open = true;
    if (parts_.log.seal().segment == victim.first) {
      parts_.log.enter_segment();
    } else {
      parts_.cleaned.leave_segment();
    }
  }
  phase_ = Phase::cleaning;
  next_to_clean_ = {};
  return has_open;
}

Task<Result<bool>> Evacuator::clean_one() {
  const auto victim = victims_.lower_bound(next_to_clean_);
  if (victim == victims_.end()) {
    begin_scanning();
    co_return true;
  }
  next_to_clean_ = SegmentId{raw(victim->first) + 1};
  const Segment& segment = parts_.segments[victim->first];
  // A forged segment table can make it take the index's open segment for one of chunks.
  if (!holds_data(*victim) || segment.is_stuck || segment.state != Segment::State::closed)
    co_return true;
  co_await parts_.provisioner.fill();
  const Result<bool> cleaned = co_await parts_.cleaner.clean(std::span(&victim->first, 1));
  VARVE_CO_TRY(co_await parts_.cleaner.finish());
  co_return cleaned;
}

void Evacuator::begin_scanning() {
  scan_.emplace(parts_.index);
  scans_left_ = kScansPerPass;
  phase_ = Phase::scanning;
  if (!has_chunks_left()) return;
  parts_.report(Severity::info,
                "damage keeps the cleaner from finding all the data in a segment, so it searches "
                "the index");
}

bool Evacuator::has_chunks_left() const {
  return std::ranges::any_of(victims_, [this](const Victims::value_type& victim) {
    return holds_data(victim) && parts_.segments[victim.first].kind == Segment::Kind::chunks;
  });
}

Task<Result<bool>> Evacuator::scan_some() {
  if (scans_left_ == 0 || !has_chunks_left()) {
    phase_ = Phase::finishing;
    co_return true;
  }
  const std::optional<std::vector<DataVersion>> versions = co_await scan_->next();
  if (!versions) {
    scan_.emplace(parts_.index);
    --scans_left_;
    co_return true;
  }
  for (const DataVersion& version : *versions) {
    const Chunk& chunk = version.extent.chunk;
    const auto victim = victims_.find(parts_.segments.geometry().segment_at(chunk.address));
    if (victim == victims_.end() || !holds_data(*victim)) continue;
    const Verifier::Verdict verdict = co_await parts_.verifier.examine(stored_at(chunk), false);
    if (!verdict.bytes) continue;
    co_await parts_.provisioner.fill();
    const Cleaner::ChunkSource source = [&](const Chunk&) { return Bytes(*verdict.bytes); };
    const Result<bool> moved = co_await parts_.cleaner.move(source, std::span(&version, 1));
    VARVE_CO_TRY(co_await parts_.cleaner.finish());
    if (!moved && moved.error().code == Errc::corrupt) continue;
    if (!moved.value_or(false)) co_return moved;
  }
  co_return true;
}

void Evacuator::finish_pass() {
  std::size_t stuck = 0;
  for (const auto& victim : std::exchange(victims_, {})) {
    if (!holds_data(victim)) continue;
    parts_.segments.mark_stuck(victim.first);
    ++stuck;
  }
  phase_ = Phase::idle;
  if (stuck == 0) return;
  parts_.report(Severity::warning,
                fmt::format("damage keeps the cleaner from emptying {} of the store's "
                            "segments; `varve check` says whether data is damaged",
                            stuck));
}

Task<Result<bool>> Evacuator::advance() {
  if (phase_ == Phase::idle) co_return begin_pass();
  if (phase_ == Phase::finishing) {
    finish_pass();
    co_return false;
  }
  Task<Result<bool>> step = phase_ == Phase::cleaning ? clean_one() : scan_some();
  const Result<bool> had_space = co_await step;
  VARVE_CO_TRY(had_space);
  if (!*had_space) {
    queue_.merge(victims_);
    victims_.clear();
    phase_ = Phase::idle;
    co_return true;
  }
  // A stale half may be brought up to date next, and must not get a partly written segment.
  VARVE_CO_TRY(co_await parts_.cleaned.drain());
  co_await parts_.executor.yield();
  co_return phase_ == Phase::finishing;
}

}  // namespace varve
