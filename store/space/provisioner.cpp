#include "store/space/provisioner.h"

namespace varve {
namespace {

using State = Segment::State;

/// How long free space must go unneeded before the host gets it back.
constexpr Duration kIdlePatience = std::chrono::seconds(3);
constexpr Duration kBusyPatience = std::chrono::minutes(2);
constexpr Duration kStopPatience = std::chrono::seconds(10);
constexpr std::size_t kSegmentsPerDiscard = 64;

}  // namespace

Provisioner::Provisioner(Executor& executor, Media& media, Segments& segments,
                         std::function<std::uint64_t()> wanted_bytes, EventSink report)
    : executor_(executor),
      media_(media),
      segments_(segments),
      wanted_bytes_(std::move(wanted_bytes)),
      report_(std::move(report)),
      filling_(executor) {}

std::uint64_t Provisioner::obtainable_bytes() const {
  const std::uint64_t unbacked = is_host_full_ ? 0 : segments_.count(State::unbacked);
  return (unbacked + segments_.count(State::preparing)) * segments_.geometry().segment_bytes;
}

std::uint64_t Provisioner::wanted_segments() const {
  return (wanted_bytes_() / segments_.geometry().segment_bytes) + 1;
}

/// Allocating stalls a file's other I/O, so a store that has shown an appetite does it in bulk.
std::uint64_t Provisioner::spare_segments() const {
  const std::uint64_t most = (32 * kMiB / segments_.geometry().segment_bytes) + 1;
  return std::clamp<std::uint64_t>(segments_.count(State::closed) / 8, 2, std::max(most, 2UL));
}

std::vector<SegmentId> Provisioner::next_unbacked(std::uint64_t most) {
  const std::vector<Segment>& table = segments_.table();
  while (cursor_ < table.size() && table[cursor_].state != State::unbacked) ++cursor_;
  std::vector<SegmentId> run;
  for (std::uint32_t i = cursor_;
       i < table.size() && table[i].state == State::unbacked && run.size() < most; ++i) {
    run.push_back(SegmentId{i});
  }
  return run;
}

Task<Result<>> Provisioner::back(std::vector<SegmentId> run) {
  const Geometry geometry = segments_.geometry();
  for (const SegmentId id : run) segments_.begin_preparing(id);
  Result<> reserved =
      co_await media_.reserve(geometry.start_of(run.front()), run.size() * geometry.segment_bytes);
  for (const SegmentId id : run) {
    const std::uint32_t stamp = std::max(segments_[id].stamp, Segment::kNeverWritten);
    segments_.end_preparing(id, reserved ? stamp : Segment::kNeverBacked);
  }
  co_return reserved;
}

Task<> Provisioner::fill() {
  const Mutex::Guard guard = co_await filling_.lock();
  const std::uint64_t ready = segments_.ready().size();
  if (ready >= wanted_segments() + spare_segments() && !is_host_full_) co_return;
  // Only asking shows that a full host has room again.
  const std::uint64_t target = std::max(wanted_segments() + (2 * spare_segments()), ready + 1);

  Result<> outcome;
  for (std::uint64_t most = target; segments_.ready().size() < target;) {
    const auto run = next_unbacked(std::min(most, target - segments_.ready().size()));
    if (run.empty()) break;
    outcome = co_await back(run);
    // A writer that keeps pace can keep this loop going until the host is full.
    if (outcome) warn_if_host_fills();
    if (!outcome && run.size() == 1) break;
    if (!outcome) most = 1;
  }
  // After a restart the segments that the host has space for already may lie anywhere.
  for (std::uint32_t i = cursor_; !outcome && !is_host_full_ && i < segments_.table().size(); ++i) {
    const Segment& segment = segments_.table()[i];
    if (segment.state != State::unbacked || segment.stamp == Segment::kNeverBacked) continue;
    const std::vector<SegmentId> one(1, SegmentId{i});
    std::ignore = co_await back(one);
  }

  if (!outcome && !is_host_full_) {
    report_(Severity::warning,
            fmt::format("the host has no more space for the store, and writes will soon fail: {}",
                        outcome.error().message));
  }
  is_host_full_ = !outcome;
}

void Provisioner::warn_if_host_fills() {
  const std::uint64_t segment_bytes = segments_.geometry().segment_bytes;
  const std::uint64_t unbacked = segments_.count(State::unbacked) * segment_bytes;
  const std::uint64_t backed = segments_.geometry().size_bytes - unbacked;
  std::uint64_t left = unbacked;
  for (const std::shared_ptr<Device>& device : media_.trusted()) {
    left = std::min(left, device->host_free_bytes().value_or(left));
  }
  const bool is_short = left < unbacked && left < backed / (has_warned_ ? 3 : 4);
  if (is_short && !has_warned_ && !is_host_full_) {
    report_(Severity::warning,
            fmt::format("the file system under the store is nearly full, with {} MiB left; free "
                        "space there before writes fail",
                        left / kMiB));
  }
  has_warned_ = is_short;
}

bool Provisioner::has_surplus() const {
  return media_.is_thin() &&
         (!leftovers_.empty() ||
          segments_.ready().size() > wanted_segments() + (4 * spare_segments()));
}

std::vector<SegmentId> Provisioner::take_surplus() {
  std::vector<SegmentId> taken;
  const auto take = [&](SegmentId id) {
    segments_.begin_preparing(id);
    taken.push_back(id);
  };
  for (; !leftovers_.empty() && taken.size() < kSegmentsPerDiscard; leftovers_.pop_back()) {
    if (segments_[leftovers_.back()].state == State::unbacked) take(leftovers_.back());
  }
  while (segments_.ready().size() > wanted_segments() + (2 * spare_segments()) &&
         taken.size() < kSegmentsPerDiscard) {
    take(segments_.ready().front());
  }
  std::ranges::sort(taken);
  return taken;
}

Task<> Provisioner::give_back_surplus() {
  // What a stop has no time for is found again, as leftovers, after the next start.
  while (media_.writable() && (!stop_deadline_ || executor_.now() < *stop_deadline_)) {
    const std::vector<SegmentId> taken = take_surplus();
    if (taken.empty()) break;
    const Geometry geometry = segments_.geometry();
    for (std::size_t first = 0, end = 1; first < taken.size(); first = end++) {
      while (end < taken.size() && raw(taken[end]) == raw(taken[end - 1]) + 1) ++end;
      co_await media_.discard(geometry.start_of(taken[first]),
                              (end - first) * geometry.segment_bytes);
    }
    for (const SegmentId id : taken) segments_.end_preparing(id, Segment::kNeverBacked);
    cursor_ = std::min(cursor_, raw(taken.front()));
    is_host_full_ = false;
    segments_.changed().notify_all();
  }
}

Task<> Provisioner::run() {
  for (std::uint32_t i = 0; i < segments_.table().size(); ++i) {
    const Segment& segment = segments_.table()[i];
    if (segment.state == State::unbacked && segment.stamp != Segment::kNeverBacked) {
      leftovers_.push_back(SegmentId{i});
    }
  }
  Instant last_busy = executor_.now();
  Instant last_short = last_busy;
  std::uint32_t clock = segments_.clock();
  while (!stop_deadline_ && media_.writable()) {
    const bool was_busy = clock != segments_.clock();
    clock = segments_.clock();
    if (was_busy) last_busy = executor_.now();
    if (was_busy || !is_host_full_) co_await fill();
    if (clock != segments_.clock() || stop_deadline_) continue;

    const Instant due = std::min(last_busy + kIdlePatience, last_short + kBusyPatience);
    if (!has_surplus()) {
      co_await segments_.changed().wait();
      last_busy = last_short = executor_.now();
    } else if (executor_.now() < due) {
      co_await segments_.changed().wait_until(due);
    } else {
      co_await give_back_surplus();
    }
  }
  if (has_surplus()) co_await give_back_surplus();
}

void Provisioner::stop() {
  stop_deadline_ = executor_.now() + kStopPatience;
  segments_.changed().notify_all();
}

}  // namespace varve
