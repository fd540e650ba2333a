// The bounds of the times that a Scheduler takes.
#pragma once

#include <chrono>

namespace varve {

/// For timed commits, and for the least time between snapshots.
inline constexpr std::chrono::days kMaxInterval{3650};
/// For timed commits.
inline constexpr std::chrono::milliseconds kMinCommitEvery{100};

}  // namespace varve
