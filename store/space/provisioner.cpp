#include "store/space/provisioner.h"

#include <algorithm>

namespace varve {
namespace {

using State = Segment::State;

/// How long free space must go unneeded before the host gets it back.
constexpr Duration kIdleTimeout = std::chrono::seconds(3);
constexpr Duration kBusyTimeout = std::chrono::minutes(2);
constexpr Duration kStopTimeout = std::chrono::seconds(10);
constexpr Duration kSpareRetryInterval = std::chrono::seconds(5);
constexpr std::size_t kSegmentsPerDiscard = 64;
constexpr std::uint64_t kNeedsNoSpare = std::numeric_limits<std::uint64_t>::max();

}  // namespace

std::uint64_t Provisioner::obtainable_bytes() const {
  return (is_host_full_ ? 0 : segments_.bytes_in(State::unbacked)) +
         segments_.bytes_in(State::preparing);
}

std::uint64_t Provisioner::wanted_segments() const {
  return (wanted_bytes_() / segments_.geometry().segment_bytes) + 1;
}

/// Allocating stalls a file's other I/O, so a store that has shown an appetite does it in bulk.
std::uint64_t Provisioner::slack_segments() const {
  const std::uint64_t most = (32 * kMiB / segments_.geometry().segment_bytes) + 1;
  return std::clamp<std::uint64_t>(segments_.count(State::closed) / 8, 2, std::max(most, 2UL));
}

std::uint64_t Provisioner::wanted_spare_bytes() const { return wanted_bytes_() + buffered_bytes_; }

bool Provisioner::is_host_refusing() const {
  return media_.full_host().is_waiting() || is_short_of_spare();
}

void Provisioner::find_leftovers() {
  if (std::exchange(has_found_leftovers_, true)) return;
  for (std::uint32_t i = 0; i < segments_.table().size(); ++i) {
    const Segment& segment = segments_.table()[i];
    if (segment.state == State::unbacked && segment.stamp != Segment::kNeverBacked) {
      leftovers_.push_back(SegmentId{i});
    }
  }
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

std::uint64_t Provisioner::allocated_in_pool() const {
  return static_cast<std::uint64_t>(std::ranges::count_if(segments_.ready(), [this](SegmentId id) {
    return segments_[id].stamp != Segment::kNeverBacked;
  }));
}

// Not through Media, where a refusal would draw on the spare space.
Task<Result<>> Provisioner::write_zeroes(SegmentId id) {
  const Geometry geometry = segments_.geometry();
  const Buffer zeroes = Buffer::zeroed(std::min(geometry.segment_bytes, kMiB));
  const std::vector<std::shared_ptr<Device>> devices = media_.trusted();
  for (const std::shared_ptr<Device>& device : devices) {
    for (DeviceOffset at = geometry.start_of(id); at < geometry.end_of(id);
         at = at + zeroes.size()) {
      VARVE_CO_TRY(co_await write_fully(*device, at, zeroes.bytes()));
    }
  }
  co_return Result<>();
}

Task<Result<>> Provisioner::back(std::vector<SegmentId> run) {
  const Geometry geometry = segments_.geometry();
  for (const SegmentId id : run) segments_.begin_preparing(id);
  Result<> reserved =
      co_await media_.reserve(geometry.start_of(run.front()), run.size() * geometry.segment_bytes);
  const bool needs_zeroes = media_.traits().ignores_reserve;
  for (const SegmentId id : run) {
    const std::uint32_t stamp = segments_[id].stamp;
    if (reserved && needs_zeroes && stamp == Segment::kNeverBacked) {
      // Only the reserve is worth writing twice. It stays at the bottom of the pool.
      if (allocated_in_pool() >= wanted_segments()) {
        segments_.end_preparing(id, stamp);
        segments_.make_ready(id, stamp);
        continue;
      }
      reserved = co_await write_zeroes(id);
    }
    segments_.end_preparing(
        id, reserved ? std::max(stamp, Segment::kNeverWritten) : Segment::kNeverBacked);
  }
  co_return reserved;
}

Task<Result<>> Provisioner::back_pool() {
  const std::uint64_t ready = segments_.ready().size();
  if (ready >= wanted_segments() + slack_segments() && !is_host_full_) co_return Result<>();
  // Only asking shows that a full host has room again.
  const std::uint64_t target = std::max(wanted_segments() + (2 * slack_segments()), ready + 1);

  Result<> outcome;
  // btrfs frees only whole allocations, so there each segment must be one.
  for (std::uint64_t most = media_.traits().copies_on_write ? 1 : target;
       segments_.ready().size() < target;) {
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
  if (!outcome && segments_.ready().empty()) trust_leftovers();
  co_return outcome;
}

/// A full XFS refuses to reserve even what it has allocated already.
void Provisioner::trust_leftovers() {
  for (; !leftovers_.empty() && segments_.ready().size() < wanted_segments();
       leftovers_.pop_back()) {
    const SegmentId id = leftovers_.back();
    if (segments_[id].state == State::unbacked) segments_.make_ready(id, Segment::kNeverWritten);
  }
}

void Provisioner::pad_pool(std::uint64_t size) {
  while (segments_.ready().size() < size) {
    const std::vector<SegmentId> next = next_unbacked(1);
    if (next.empty()) return;
    segments_.make_ready(next.front(), segments_[next.front()].stamp);
  }
}

std::uint64_t Provisioner::spare_bytes() const {
  std::uint64_t least = kNeedsNoSpare;
  for (const Half& half : media_.halves()) {
    const SpareSpace* spare = half.device ? half.device->spare() : nullptr;
    if (spare != nullptr) least = std::min(least, spare->bytes());
  }
  return least;
}

Task<bool> Provisioner::resize_spares(std::uint64_t wanted) {
  const std::vector<Half> halves = media_.halves();
  bool is_whole = true;
  for (const Half& half : halves) {
    SpareSpace* spare = half.device ? half.device->spare() : nullptr;
    // What a refused write has released is for that write.
    if (spare == nullptr || media_.full_host().is_waiting_on(*half.device)) continue;
    if (spare->bytes() < wanted + (wanted / 8)) co_await spare->grow_to(wanted + (wanted / 4));
    if (spare->bytes() > 4 * wanted) co_await spare->release(spare->bytes() - (2 * wanted));
    is_whole = is_whole && spare->bytes() >= wanted;
  }
  co_return is_whole;
}

Task<Result<>> Provisioner::recover_spare() {
  while (!media_.full_host().is_waiting() && media_.writable()) {
    const bool is_whole = co_await resize_spares(wanted_spare_bytes());
    if (is_whole) co_return Result<>();
    // Segments that were allocated and never written go last, because they outlast the process.
    const bool is_dire = spare_bytes() < wanted_bytes_();
    const bool has_given = co_await give_back_some(Segment::kNeverWritten + (is_dire ? 0 : 1));
    if (!has_given) break;
  }
  if (!is_host_refusing()) co_return Result<>();
  co_return fail(Errc::no_space, "its file system is full");
}

Task<> Provisioner::fill() {
  const Mutex::Guard guard = co_await filling_.lock();
  has_filled_ = true;
  find_leftovers();
  Result<> outcome = co_await recover_spare();
  if (outcome) outcome = co_await back_pool();
  // A device makes its spare space when it first reserves.
  if (spare_bytes() == 0) {
    const Result<> recovered = co_await recover_spare();
    if (outcome) outcome = recovered;
  }

  if (!outcome && !is_host_full_) {
    report_(Severity::warning,
            fmt::format("the host has no more space for the store, and writes will soon fail: {}",
                        outcome.error().message));
  }
  is_host_full_ = !outcome;
  // Without any segment, a checkpoint would fail for good instead of waiting for room.
  if (is_host_full_) pad_pool(spare_bytes() == kNeedsNoSpare ? 1 : wanted_segments());
}

std::uint64_t Provisioner::host_free_bytes() const {
  std::uint64_t left = std::numeric_limits<std::uint64_t>::max();
  for (const std::shared_ptr<Device>& device : media_.trusted()) {
    left = std::min(left, device->host_free_bytes().value_or(left));
  }
  return left;
}

void Provisioner::warn_if_host_fills() {
  const std::uint64_t unbacked = segments_.bytes_in(State::unbacked);
  const std::uint64_t backed = segments_.geometry().size_bytes - unbacked;
  const std::uint64_t left = std::min(unbacked, host_free_bytes());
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
  return media_.traits().discards &&
         (!leftovers_.empty() ||
          segments_.ready().size() > wanted_segments() + (4 * slack_segments()));
}

std::vector<SegmentId> Provisioner::take_surplus() {
  std::vector<SegmentId> taken;
  const auto take = [&](SegmentId id) { segments_.begin_preparing(taken.emplace_back(id)); };
  for (; !leftovers_.empty() && taken.size() < kSegmentsPerDiscard; leftovers_.pop_back()) {
    if (segments_[leftovers_.back()].state == State::unbacked) take(leftovers_.back());
  }
  while (segments_.ready().size() > wanted_segments() + (2 * slack_segments()) &&
         taken.size() < kSegmentsPerDiscard) {
    take(segments_.ready().front());
  }
  std::ranges::sort(taken);
  return taken;
}

Task<> Provisioner::give_back(std::vector<SegmentId> taken) {
  VARVE_ASSERT(!taken.empty());
  const Geometry geometry = segments_.geometry();
  for (std::size_t first = 0, end = 1; first < taken.size(); first = end++) {
    while (end < taken.size() && raw(taken[end]) == raw(taken[end - 1]) + 1) ++end;
    co_await media_.discard(geometry.start_of(taken[first]),
                            (end - first) * geometry.segment_bytes);
  }
  for (const SegmentId id : taken) segments_.end_preparing(id, Segment::kNeverBacked);
  cursor_ = std::min(cursor_, raw(taken.front()));
  segments_.changed().notify_all();
}

Task<> Provisioner::give_back_surplus() {
  // What a stop has no time for is found again, as leftovers, after the next start.
  while (media_.writable() && (!stop_deadline_ || executor_.now() < *stop_deadline_)) {
    std::vector<SegmentId> taken = take_surplus();
    if (taken.empty()) break;
    co_await give_back(std::move(taken));
    if (!is_host_refusing()) is_host_full_ = false;
  }
}

Task<bool> Provisioner::give_back_some(std::uint32_t least_stamp) {
  if (std::vector<SegmentId> surplus = take_surplus(); !surplus.empty()) {
    co_await give_back(std::move(surplus));
    co_return true;
  }
  const auto found = std::ranges::find_if(
      segments_.ready(), [&](SegmentId id) { return segments_[id].stamp >= least_stamp; });
  if (found == segments_.ready().end()) co_return false;
  const std::vector<SegmentId> one(1, *found);
  // A checkpoint may be counting on the size of the pool.
  const std::uint64_t size = segments_.ready().size();
  pad_pool(size + 1);
  const bool is_replaced = segments_.ready().size() > size;
  if (!is_replaced && size <= 2) co_return false;
  segments_.begin_preparing(one.front());
  co_await give_back(one);
  if (!is_replaced) pad_pool(segments_.ready().size() + 1);
  co_return true;
}

Task<bool> Provisioner::give_back_for_write() {
  // Until a start has published its checkpoint, the other half may need the one before.
  if (!media_.traits().discards || (!has_filled_ && media_.halves().size() > 1)) co_return false;
  find_leftovers();
  co_return co_await give_back_some(Segment::kNeverWritten);
}

Task<> Provisioner::run() {
  Instant last_busy = executor_.now();
  Instant last_short = last_busy;
  std::uint32_t clock = segments_.clock();
  while (!stop_deadline_ && media_.writable()) {
    const bool was_busy = clock != segments_.clock();
    clock = segments_.clock();
    if (was_busy) last_busy = executor_.now();
    if (was_busy || !is_host_full_) co_await fill();
    if (clock != segments_.clock() || stop_deadline_) continue;

    const Instant due = std::min(last_busy + kIdleTimeout, last_short + kBusyTimeout);
    if (is_host_full_ && is_short_of_spare()) {
      const Instant retry = executor_.now() + kSpareRetryInterval;
      co_await segments_.changed().wait_until(retry);
      if (executor_.now() >= retry) co_await fill();
    } else if (!has_surplus()) {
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
  stop_deadline_ = executor_.now() + kStopTimeout;
  segments_.changed().notify_all();
}

}  // namespace varve
