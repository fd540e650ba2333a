// Waiting for another process to let go of a store.
#pragma once

#include <chrono>

namespace varve {

class RetryTimer {
 public:
  /// Sleeps a little and returns true, unless `limit` has passed since this object was made. The
  /// pauses vary, so that two who each hold one half of a mirrored store fall out of step.
  [[nodiscard]] bool wait(std::chrono::seconds limit) const;
  [[nodiscard]] std::chrono::steady_clock::duration elapsed() const;

 private:
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
};

}  // namespace varve
