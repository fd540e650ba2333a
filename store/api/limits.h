// The stated limits. Input past one of them is refused.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>

#include "iouring/buffer.h"

namespace varve {

inline constexpr std::uint32_t kFormatVersion = 2;

inline constexpr std::uint64_t kMinStoreBytes = 16 * kMiB;
inline constexpr std::uint64_t kMaxVolumeBytes = std::uint64_t{1} << 62U;
inline constexpr std::size_t kMaxNameBytes = 128;
inline constexpr std::size_t kMaxVolumes = 10'000;
inline constexpr std::size_t kMaxSnapshots = 100'000;
/// How far beyond staging an epoch may lie.
inline constexpr std::uint64_t kMaxEpochsAhead = 1'000'000;
/// Intent logs of one shard.
inline constexpr std::size_t kMaxIntentLogs = 256;
inline constexpr std::size_t kMaxCloneDepth = 64;
/// Of one shard. The size holds for the resume token of a lease too.
inline constexpr std::size_t kMaxNotes = 256;
inline constexpr std::size_t kMaxNoteBytes = 2 * kKiB;
inline constexpr std::size_t kMaxGroupMembers = 64;
/// The different sets of members that one shard remembers having committed with.
inline constexpr std::size_t kMaxGroups = 64;
/// A member's address is stored up to this length.
inline constexpr std::size_t kMaxAddressBytes = 200;
/// Since 1970. The store keeps no later time.
inline constexpr std::chrono::seconds kLatestTime = std::chrono::years(230);
/// For timed commits, and for the least time between snapshots.
inline constexpr std::chrono::days kMaxInterval{3650};
/// For timed commits.
inline constexpr std::chrono::milliseconds kMinCommitEvery{100};

/// The entries that the journal keeps, besides the routine ones, and of those.
inline constexpr std::uint64_t kJournalEntries = 10'000;
inline constexpr std::uint64_t kRoutineJournalEntries = 1'000;
inline constexpr std::size_t kMaxUserBytes = 128;

/// The evicted clients that one volume remembers.
inline constexpr std::size_t kMaxEvicted = 64;

/// A smaller hole only splits an extent, so a full store may refuse it.
inline constexpr std::uint64_t kLeastFreeingBytes = 512;

/// Changed ranges are reported in whole blocks of this size.
inline constexpr std::uint64_t kDiffBlockBytes = 512;

}  // namespace varve
