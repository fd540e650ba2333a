#include "store/space/segments.h"

#include "iouring/result.h"
#include "store/format/page.h"

namespace varve {
namespace {

using State = Segment::State;

constexpr std::uint32_t kMaxLiveBytes = std::numeric_limits<std::uint32_t>::max();

}  // namespace

Segments::ReadGuard::ReadGuard(Segments& segments)
    : segments_(segments), period_(segments.first_period_ + segments.periods_.size() - 1) {
  ++segments.periods_.back().readers;
}

Segments::ReadGuard::~ReadGuard() {
  --segments_.periods_[period_ - segments_.first_period_].readers;
  segments_.free_unread();
}

Segments::Segments(Executor& executor, const Geometry& geometry) : changed_(executor) {
  grow(geometry);
}

void Segments::grow(const Geometry& geometry) {
  VARVE_ASSERT(geometry.segment_count() >= table_.size());
  geometry_ = geometry;
  counts_.at(raw(State::unbacked)) += geometry.segment_count() - table_.size();
  table_.resize(geometry.segment_count());
  for (const DeviceOffset place : kSuperblockPlaces) {
    if (geometry.contains(place)) set_state(geometry.segment_at(place), State::reserved);
  }
  changed_.notify_all();
}

void Segments::set_state(SegmentId id, State state) {
  VARVE_ASSERT(raw(id) < table_.size());
  Segment& segment = table_[raw(id)];
  --counts_.at(raw(segment.state));
  ++counts_.at(raw(state));
  segment.state = state;
}

void Segments::set_stamp(SegmentId id, std::uint32_t stamp) {
  if (std::exchange(table_[raw(id)].stamp, stamp) != stamp) {
    changed_groups_.insert(raw(id) / kGroupSize);
  }
}

std::optional<SegmentId> Segments::open(Segment::Kind kind) {
  if (ready_.empty()) return std::nullopt;
  const SegmentId id = ready_.back();
  ready_.pop_back();
  VARVE_ASSERT(table_[raw(id)].state == State::ready);
  table_[raw(id)].is_recycled = table_[raw(id)].stamp > Segment::kNeverWritten;
  reopen(id, kind);
  changed_.notify_all();
  return id;
}

void Segments::reopen(SegmentId id, Segment::Kind kind) {
  Segment& segment = table_[raw(id)];
  VARVE_ASSERT(segment.state != State::reserved);
  emptied_.erase(id);
  if (segment.live_bytes == 0) segment.kind = kind;
  clock_ = std::max(clock_ + 1, Segment::kNeverWritten + 1);
  segment.stamp = clock_;
  segment.is_stuck = false;
  set_state(id, State::open);
  changed_groups_.insert(raw(id) / kGroupSize);
}

void Segments::close(SegmentId id) {
  VARVE_ASSERT(table_[raw(id)].state == State::open);
  set_state(id, State::closed);
  if (table_[raw(id)].live_bytes == 0) emptied_.insert(id);
}

void Segments::charge(DeviceOffset at, std::int64_t bytes) {
  // Only an index that is wrong although its checksums are right can point outside the store or
  // release more than was charged. `check` reports both.
  if (!geometry_.contains(at)) return;
  const SegmentId id = geometry_.segment_at(at);
  Segment& segment = table_[raw(id)];
  const std::uint32_t before = segment.live_bytes;
  // Billions of tiny extents could overflow the count. It then stays, and so does the segment.
  if (before == kMaxLiveBytes) return;
  segment.live_bytes =
      static_cast<std::uint32_t>(std::clamp<std::int64_t>(before + bytes, 0, kMaxLiveBytes));
  live_.at(raw(segment.kind)) += std::uint64_t{segment.live_bytes} - before;
  if (segment.live_bytes == 0 && segment.state == State::closed) emptied_.insert(id);
  changed_groups_.insert(raw(id) / kGroupSize);
}

std::vector<SegmentId> Segments::retire_empty(std::optional<Segment::Kind> kind) {
  std::vector<SegmentId> retired;
  std::erase_if(emptied_, [&](SegmentId id) {
    const Segment& segment = table_[raw(id)];
    VARVE_ASSERT(segment.state == State::closed);
    if (segment.live_bytes != 0) return true;
    if (kind && segment.kind != *kind) return false;
    set_state(id, State::retiring);
    retired.push_back(id);
    return true;
  });
  return retired;
}

void Segments::forget_empty() {
  for (const SegmentId id : retire_empty(Segment::Kind::chunks)) set_state(id, State::unbacked);
}

void Segments::release(std::vector<SegmentId> retired) {
  periods_.back().released = std::move(retired);
  periods_.emplace_back();
  free_unread();
}

void Segments::free_unread() {
  for (; periods_.size() > 1 && periods_.front().readers == 0; ++first_period_) {
    const std::vector<SegmentId>& released = periods_.front().released;
    for (const SegmentId id : released) {
      VARVE_ASSERT(table_[raw(id)].state == State::retiring);
      set_state(id, State::ready);
    }
    ready_.insert(ready_.end(), released.rbegin(), released.rend());
    periods_.pop_front();
    changed_.notify_all();
  }
}

void Segments::begin_preparing(SegmentId id) {
  const State state = table_[raw(id)].state;
  VARVE_ASSERT(state == State::ready || state == State::unbacked);
  if (state == State::ready) ready_.erase(std::ranges::find(ready_, id));
  set_state(id, State::preparing);
}

void Segments::end_preparing(SegmentId id, std::uint32_t stamp) {
  VARVE_ASSERT(table_[raw(id)].state == State::preparing);
  set_stamp(id, stamp);
  set_state(id, stamp == Segment::kNeverBacked ? State::unbacked : State::ready);
  if (stamp == Segment::kNeverBacked) return;
  ready_.insert(stamp == Segment::kNeverWritten ? ready_.begin() : ready_.end(), id);
  changed_.notify_all();
}

void Segments::make_ready(SegmentId id, std::uint32_t stamp) {
  set_stamp(id, stamp);
  VARVE_ASSERT(table_[raw(id)].state == State::unbacked);
  set_state(id, State::ready);
  ready_.push_back(id);
  changed_.notify_all();
}

Blob Segments::encode_group(std::uint32_t group) const {
  std::span<const Segment> segments = std::span(table_).subspan(std::size_t{group} * kGroupSize);
  segments = segments.first(std::min<std::size_t>(segments.size(), kGroupSize));
  Blob row;
  if (std::ranges::all_of(segments, [](const Segment& s) { return s.stamp == 0; })) return row;
  Encoder out(row);
  for (const Segment& segment : segments) {
    out.varint((std::uint64_t{segment.live_bytes} << 1U) | raw(segment.kind));
    out.varint(segment.stamp);
  }
  return row;
}

bool Segments::load_group(std::uint64_t group, Bytes row) {
  Decoder in(row);
  in.require(group <= table_.size() / kGroupSize);
  for (std::uint64_t i = group * kGroupSize; in.has_more(); ++i) {
    const std::uint64_t packed = in.up_to((std::uint64_t{kMaxLiveBytes} << 1U) | 1U);
    const std::uint32_t stamp = in.up_to(std::numeric_limits<std::uint32_t>::max());
    in.require(i < table_.size() && i / kGroupSize == group);
    if (!in.ok() || table_[i].state != State::unbacked) continue;
    Segment& segment = table_[i];
    segment.live_bytes = static_cast<std::uint32_t>(packed >> 1U);
    segment.kind = static_cast<Segment::Kind>(packed & 1U);
    segment.stamp = stamp;
    clock_ = std::max(clock_, stamp);
    live_.at(raw(segment.kind)) += segment.live_bytes;
    if (segment.live_bytes > 0) set_state(static_cast<SegmentId>(i), State::closed);
  }
  return in.ok();
}

void Segments::load_late_pages(SegmentId id, std::uint32_t pages) {
  reopen(id, Segment::Kind::pages);
  charge(geometry_.start_of(id), static_cast<std::int64_t>(2 * kPageBytes * pages));
  close(id);
}

}  // namespace varve
