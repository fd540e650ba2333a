// The root of a store: one sector that names a checkpoint and the store's copies.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "iouring/result.h"
#include "store/format/page.h"
#include "store/format/record.h"

namespace varve {

inline constexpr std::size_t kMaxCopies = 2;
inline constexpr std::size_t kMaxPathBytes = 1024;
inline constexpr std::size_t kMaxLateSegments = 200;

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

/// What a superblock says of one copy of the store.
struct CopyRecord {
  std::uint64_t id = 0;
  /// False from the first write that the copy missed until it is brought up to date.
  bool is_current = true;
  std::string path;

  bool operator==(const CopyRecord&) const = default;
};

struct Superblock {
  StoreId store{};
  /// Raised by each write of the superblock.
  std::uint64_t generation = 0;
  Geometry geometry;
  Checkpoint checkpoint;
  std::vector<CopyRecord> members;
  /// The id of the member that this sector was written to.
  std::uint64_t self = 0;

  [[nodiscard]] const CopyRecord* member(std::uint64_t id) const;
};

[[nodiscard]] bool has_superblock_magic(Bytes sector);
[[nodiscard]] Buffer encode_superblock(const Superblock& superblock, DeviceOffset address);
/// Fails with Errc::unsupported for a sound superblock of a later format, else Errc::corrupt.
[[nodiscard]] Result<Superblock> decode_superblock(Bytes sector, DeviceOffset address);

}  // namespace varve
