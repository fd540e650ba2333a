// Waiting for another process to close a store.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <thread>

namespace varve {

class RetryTimer {
 public:
  /// Sleeps a little and returns true, unless `limit` has passed since this object was made. The
  /// pauses vary, so that two who each hold one half of a mirrored store fall out of step.
  [[nodiscard]] bool wait(std::chrono::seconds limit) const {
    using std::chrono::microseconds;
    if (elapsed() >= limit) return false;
    const microseconds longest = std::clamp(std::chrono::duration_cast<microseconds>(elapsed() / 4),
                                            microseconds(10'000), microseconds(100'000));
    std::this_thread::sleep_for(
        microseconds(::arc4random_uniform(static_cast<std::uint32_t>(longest.count()))));
    return true;
  }
  [[nodiscard]] std::chrono::steady_clock::duration elapsed() const {
    return std::chrono::steady_clock::now() - began_;
  }

 private:
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
};

}  // namespace varve
