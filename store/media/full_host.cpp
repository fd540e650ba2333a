#include "store/media/full_host.h"

#include <algorithm>

namespace varve {
namespace {

constexpr Duration kHostRetryInterval = std::chrono::milliseconds(100);
/// Less than kTimeout, so that a mirror goes on with its other half before any request fails.
constexpr Duration kGiveUpAfter = std::chrono::seconds(2);
/// A little at a time, because another program may take what is released.
constexpr std::uint64_t kSpareReleaseBytes = kMiB;

}  // namespace

bool FullHost::is_overdue() const {
  return std::ranges::any_of(waiting_, [this](const auto& entry) {
    return executor_.now() >= entry.second.since + kTimeout;
  });
}

Failure FullHost::refusal() {
  return fail(Errc::no_space,
              "the file system under the store is full, and the store can write nothing until you "
              "free space there");
}

Task<bool> FullHost::make_room(Device& device) const {
  SpareSpace* spare = device.spare();
  if (spare == nullptr || spare->bytes() == 0) co_return co_await free_space();
  co_await spare->release(kSpareReleaseBytes);
  co_return true;
}

Task<Result<>> FullHost::retry(Device& device, std::function<Task<Result<>>()> write,
                               std::function<bool()> may_give_up) {
  Waiting& waiting = waiting_[&device];
  if (waiting.writes++ == 0) waiting.since = executor_.now();
  Result<> written;
  while (true) {
    Mutex::Guard guard = co_await retrying_.lock();
    written = co_await write();
    if (!is_refused_for_space(written)) break;
    const bool has_made_room = co_await make_room(device);
    guard.reset();
    if (has_made_room) continue;
    if (executor_.now() >= waiting.since + kGiveUpAfter && may_give_up()) break;
    notify();
    co_await executor_.sleep(kHostRetryInterval);
  }
  if (--waiting.writes == 0) waiting_.erase(&device);
  notify();
  co_return written;
}

}  // namespace varve
