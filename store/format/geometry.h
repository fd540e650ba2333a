// The sizes and places that the format fixes, and how a device divides into segments.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "iouring/buffer.h"
#include "store/api/types.h"

namespace varve {

/// The unit of every write. It is no smaller than the disk's sectors, even where the disk only
/// pretends to have small ones, so a torn write cannot hurt a neighbour.
inline constexpr std::uint64_t kBlockBytes = 4096;
/// A volume is indexed in aligned windows of this size. No chunk crosses from one into the next.
inline constexpr std::uint64_t kWindowBytes = 64 * kKiB;

inline constexpr std::uint64_t kMinSegmentBytes = 256 * kKiB;
inline constexpr std::uint64_t kMaxSegmentBytes = 256 * kMiB;
inline constexpr std::uint64_t kMinSegments = 32;
inline constexpr std::uint64_t kMaxSegments = std::uint64_t{1} << 22U;
inline constexpr DeviceOffset kMaxDeviceOffset{kMaxSegments * kMaxSegmentBytes};

/// Each place that lies inside the store holds two superblock slots, and its segment nothing else.
inline constexpr std::array<DeviceOffset, 3> kSuperblockPlaces{
    DeviceOffset{0}, DeviceOffset{1 * kMiB}, DeviceOffset{64 * kMiB}};

inline constexpr Epoch kMaxEpoch{std::uint64_t{1} << 62U};
/// The death of a version that is still current.
inline constexpr Epoch kForever{~std::uint64_t{0}};

enum class SegmentId : std::uint32_t {};
enum class WindowId : std::uint64_t {};
/// Whom index rows belong to: a volume, or a layer of writes that has not been flattened into one.
enum class OwnerId : std::uint64_t {};
inline constexpr OwnerId kFirstLayerId{std::uint64_t{1} << 55U};
inline constexpr OwnerId kMaxOwnerId{(std::uint64_t{1} << 56U) - 1};
inline constexpr VolumeId kMaxVolumeId{raw(kFirstLayerId) - 1};

[[nodiscard]] constexpr OwnerId owner_of(VolumeId volume) { return OwnerId{raw(volume)}; }

[[nodiscard]] constexpr std::uint64_t round_down(std::uint64_t value, std::uint64_t unit) {
  return value - (value % unit);
}
[[nodiscard]] constexpr std::uint64_t round_up(std::uint64_t value, std::uint64_t unit) {
  return round_down(value + unit - 1, unit);
}

[[nodiscard]] constexpr WindowId window_at(std::uint64_t offset) {
  return WindowId{offset / kWindowBytes};
}
/// The first window that starts at or after `offset`.
[[nodiscard]] constexpr WindowId window_from(std::uint64_t offset) {
  return window_at(offset + kWindowBytes - 1);
}
[[nodiscard]] constexpr WindowId next(WindowId window) { return WindowId{raw(window) + 1}; }
[[nodiscard]] constexpr Range range_of(WindowId window) {
  return {raw(window) * kWindowBytes, kWindowBytes};
}
/// Past the last window of the largest volume.
inline constexpr WindowId kEndWindow = window_at(std::uint64_t{1} << 62U);

struct Geometry {
  std::uint64_t size_bytes = 0;
  std::uint64_t segment_bytes = 0;

  bool operator==(const Geometry&) const = default;
  [[nodiscard]] constexpr std::uint64_t segment_count() const { return size_bytes / segment_bytes; }
  [[nodiscard]] constexpr bool is_valid() const {
    return std::has_single_bit(segment_bytes) && segment_bytes >= kMinSegmentBytes &&
           segment_bytes <= kMaxSegmentBytes && segment_count() >= kMinSegments &&
           segment_count() <= kMaxSegments;
  }
  [[nodiscard]] constexpr bool contains(DeviceOffset at) const {
    return raw(at) / segment_bytes < segment_count();
  }
  [[nodiscard]] constexpr SegmentId segment_at(DeviceOffset at) const {
    return static_cast<SegmentId>(raw(at) / segment_bytes);
  }
  [[nodiscard]] constexpr DeviceOffset start_of(SegmentId segment) const {
    return DeviceOffset{raw(segment) * segment_bytes};
  }
  [[nodiscard]] constexpr DeviceOffset end_of(SegmentId segment) const {
    return start_of(segment) + segment_bytes;
  }
  [[nodiscard]] constexpr bool holds_superblock(SegmentId segment) const {
    return std::ranges::any_of(kSuperblockPlaces,
                               [&](DeviceOffset at) { return segment_at(at) == segment; });
  }
  /// Every index page is written twice, once in each half of its segment.
  [[nodiscard]] constexpr DeviceOffset second_replica_of(DeviceOffset page) const {
    return page + (segment_bytes / 2);
  }
  /// Small enough that a segment has two records, and so two pointers to the next segment.
  [[nodiscard]] constexpr std::uint64_t max_record_bytes() const {
    return std::min<std::uint64_t>(segment_bytes / 2, kMiB);
  }
};

/// Small segments keep the reserve small and cleaning cheap; large ones keep their table small.
[[nodiscard]] constexpr std::uint64_t default_segment_bytes(std::uint64_t store_bytes) {
  const std::uint64_t most = store_bytes < 16 * kGiB ? kMiB : 2 * kMiB;
  const std::uint64_t modest =
      std::clamp(std::bit_floor(store_bytes / 512), kMinSegmentBytes, most);
  return std::clamp(std::bit_ceil(store_bytes / (kMaxSegments / 4)), modest, kMaxSegmentBytes);
}

}  // namespace varve
