// The root of a store: one block that names a checkpoint and the store's halves.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "iouring/fingerprint.h"
#include "iouring/result.h"
#include "store/api/reports.h"
#include "store/format/page.h"
#include "store/format/record.h"

namespace varve {

inline constexpr std::size_t kMaxHalves = 2;
inline constexpr std::size_t kMaxPathBytes = 1024;
inline constexpr std::size_t kMaxLateSegments = 64;
inline constexpr std::size_t kMaxParentPathBytes = 200;
inline constexpr std::size_t kMaxIncarnationSteps = 32;
/// The room that is left for the fields of later releases, in bytes.
inline constexpr std::size_t kMaxUnknownOfSuperblock = 768;
inline constexpr std::size_t kMaxUnknownOfHalf = 32;

/// Where the next record of the log goes.
struct LogPosition {
  SegmentId segment{};
  std::uint64_t offset = 0;  ///< In the segment, which may be full.
  SegmentId next_segment{};
  Sequence last{};  ///< Of the record before.

  bool operator==(const LogPosition&) const = default;
};

struct PageCount {
  SegmentId segment{};
  std::uint32_t pages = 0;

  bool operator==(const PageCount&) const = default;
};

/// The whole state of the store as of one position in the log.
struct Checkpoint {
  /// Each start raises it by a random step, so two that began from the same state differ.
  std::uint64_t incarnation = 0;
  /// True if the store was closed here, so that there is no log to replay.
  bool is_final = false;
  /// How many incarnations have ended otherwise, and so may have lost writes that were not flushed.
  std::uint64_t crashes = 0;
  LogPosition log;
  PageRef root;
  /// Where the next index page goes; 0 if in a new segment.
  DeviceOffset next_page{};
  /// The pages written after the segment table, which therefore cannot count them.
  std::vector<PageCount> late_pages;

  bool operator==(const Checkpoint&) const = default;
};

/// What a superblock says of one half of the store.
struct HalfRecord {
  std::uint64_t id = 0;
  /// False from the first write that the half missed until it is brought up to date.
  bool is_current = true;
  std::string path;
  Fingerprint fingerprint;
  UnknownFields unknown;

  bool operator==(const HalfRecord&) const = default;
};

/// Names one superblock of a store's past.
struct Revision {
  std::uint64_t generation = 0;
  /// Zero if it is not known.
  std::uint64_t incarnation = 0;

  bool operator==(const Revision&) const = default;
};

struct Superblock {
  /// As it was read. Encoding always gives kFormatVersion.
  std::uint32_t format = kFormatVersion;
  /// A bit for each feature that this store uses, and that no build may open it without.
  std::uint64_t features = 0;
  /// Marks the records. It never changes, so copies of the store share it.
  StoreId store{};
  /// Raised by each write of the superblock.
  std::uint64_t generation = 0;
  Geometry geometry;
  Checkpoint checkpoint;
  std::vector<HalfRecord> halves;
  /// The id of the half that this block was written to.
  std::uint64_t self = 0;
  /// Of the slot that it was read from.
  DeviceOffset address{};

  /// What users and other stores know this store by. A copy gets a new one.
  StoreId id{};
  /// When this superblock was written. Zero if that is not known.
  WallTime time{};
  /// The last superblock that was sent to two halves, and the last known to have reached both.
  Revision sent;
  Revision confirmed;
  /// By how much the latest starts raised the incarnation, newest first.
  std::vector<std::uint32_t> incarnation_steps;
  std::optional<Parent> parent;
  UnknownFields unknown;

  bool operator==(const Superblock&) const = default;
  [[nodiscard]] const HalfRecord* record_of(std::uint64_t half_id) const;
};

[[nodiscard]] bool has_superblock_magic(Bytes block);
[[nodiscard]] Buffer encode_superblock(Superblock superblock, DeviceOffset address);
/// Fails with Errc::unsupported for a sound superblock of a later release, else Errc::corrupt.
[[nodiscard]] Result<Superblock> decode_superblock(Bytes block, DeviceOffset address);

}  // namespace varve
