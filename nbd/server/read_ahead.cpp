#include "nbd/server/read_ahead.h"

#include <algorithm>

namespace varve {
namespace {

constexpr std::uint64_t kMinRunBytes = 256 * kKiB;
constexpr std::uint64_t kMaxFollowedReadBytes = 512 * kKiB;
constexpr std::size_t kMaxOtherReads = 1;
constexpr std::size_t kMaxPrefetches = 2;

}  // namespace

Task<Result<>> ReadAhead::read(std::uint64_t offset, MutableBytes into) {
  follow({offset, into.size()});
  ++reads_in_flight_;
  Result<> outcome = co_await disk_.read(offset, into);
  --reads_in_flight_;
  co_return outcome;
}

Task<Result<>> ReadAhead::prefetch(Range range) {
  const Mutex::Guard guard = co_await asked_.lock();
  co_return co_await disk_.prefetch(range);
}

void ReadAhead::follow(Range read) {
  const auto known = std::ranges::find(runs_, read.offset, &Run::end) - runs_.begin();
  const bool is_new = known == std::ssize(runs_);
  const auto index = is_new ? known - 1 : known;
  std::rotate(runs_.begin(), runs_.begin() + index, runs_.begin() + index + 1);
  Run& run = runs_.front();
  if (is_new) run = {.start = read.offset};
  run.end = read.end();
  run.prefetched_end = std::max(run.prefetched_end, run.end);
  if (read.offset - run.start < kMinRunBytes || read.length > kMaxFollowedReadBytes ||
      reads_in_flight_ > kMaxOtherReads || prefetches_.running() >= kMaxPrefetches) {
    return;
  }
  // The window grows with the run, so that a run that ends has wasted no more than it has read.
  const std::uint64_t window = std::min(run.end - run.start, disk_.max_prefetch_bytes());
  const std::uint64_t end = std::min(run.end + window, disk_.size());
  if (run.prefetched_end >= end || run.prefetched_end - run.end > window / 2) return;
  prefetches_.spawn(disk_.prefetch(between(std::exchange(run.prefetched_end, end), end)));
}

}  // namespace varve
