#include "nbd/server/host/retry_timer.h"

#include <algorithm>
#include <cstdlib>
#include <thread>

namespace varve {

std::chrono::steady_clock::duration RetryTimer::elapsed() const {
  return std::chrono::steady_clock::now() - began_;
}

bool RetryTimer::wait(std::chrono::seconds limit) const {
  using std::chrono::microseconds;
  if (elapsed() >= limit) return false;
  const microseconds longest = std::clamp(std::chrono::duration_cast<microseconds>(elapsed() / 4),
                                          microseconds(10'000), microseconds(100'000));
  std::this_thread::sleep_for(
      microseconds(::arc4random_uniform(static_cast<std::uint32_t>(longest.count()))));
  return true;
}

}  // namespace varve
