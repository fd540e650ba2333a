// Tells from the last few flushes what the log's clients will do next. Only speed depends on it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "iouring/buffer.h"

namespace varve {

class FlushPredictor {
 public:
  /// Returns true if a flush is likely to come before the next write, as in a database's log.
  [[nodiscard]] bool record_write() {
    return ++writes_since_flush_ == 1 && lone_writes_ == kStreak;
  }

  void record_flush() {
    const std::uint64_t writes = std::exchange(writes_since_flush_, 0);
    if (writes > 0) count(lone_writes_, writes == 1);
  }

  /// `log_bytes`, here and below, is the length of the log so far.
  void record_sync(std::uint64_t log_bytes) {
    count(small_syncs_, log_bytes - std::exchange(bytes_at_sync_, log_bytes) <= kSmallSyncBytes);
  }

  [[nodiscard]] bool syncs_often(std::uint64_t log_bytes) const {
    return small_syncs_ == kStreak && log_bytes - bytes_at_sync_ <= kSmallSyncBytes;
  }

 private:
  /// After this many times in a row, the next is predicted to be the same.
  static constexpr std::uint32_t kStreak = 8;
  static constexpr std::uint64_t kSmallSyncBytes = 128 * kKiB;

  static void count(std::uint32_t& streak, bool goes_on) {
    streak = goes_on ? std::min(streak + 1, kStreak) : 0;
  }

  std::uint32_t lone_writes_ = 0;
  std::uint32_t small_syncs_ = 0;
  std::uint64_t writes_since_flush_ = 0;
  std::uint64_t bytes_at_sync_ = 0;
};

}  // namespace varve
