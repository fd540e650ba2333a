// The types that every part of the store, and its callers, share.
#pragma once

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <type_traits>

namespace varve {

enum class Epoch : std::uint64_t {};
enum class ShardId : std::uint64_t {};
enum class VolumeId : std::uint64_t {};
enum class DeviceOffset : std::uint64_t {};
/// Names one holder of a lease (store/leases.h). Zero is nobody.
enum class LeaseId : std::uint64_t {};
/// Names the client that may write a batch (store/rounds.h). Zero is nobody.
enum class BatchWriterId : std::uint64_t {};

/// Names a field of a record on disk (store/format/fields.h).
using Tag = std::uint32_t;
/// The fields of a record that only a later release knows, as they were stored.
using UnknownFields = std::map<Tag, std::string>;

template <typename Enum>
[[nodiscard]] constexpr std::underlying_type_t<Enum> raw(Enum value) {
  return static_cast<std::underlying_type_t<Enum>>(value);
}

[[nodiscard]] constexpr Epoch next(Epoch epoch) { return Epoch{raw(epoch) + 1}; }

[[nodiscard]] constexpr DeviceOffset operator+(DeviceOffset at, std::uint64_t bytes) {
  return DeviceOffset{raw(at) + bytes};
}

/// Bytes of a volume.
struct Range {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;

  [[nodiscard]] constexpr std::uint64_t end() const { return offset + length; }
  /// Also right for a range whose end would overflow.
  [[nodiscard]] constexpr bool lies_within(std::uint64_t size) const {
    return offset <= size && length <= size - offset;
  }
  bool operator==(const Range&) const = default;
};

[[nodiscard]] constexpr Range between(std::uint64_t begin, std::uint64_t end) {
  return {begin, end > begin ? end - begin : 0};
}
[[nodiscard]] constexpr Range intersection(Range a, Range b) {
  return between(std::max(a.offset, b.offset), std::min(a.end(), b.end()));
}

enum class Compression : std::uint8_t { automatic, none, lz4, lz4hc, zstd };

/// A mode and its level, as in `zstd:9`.
struct CompressionChoice {
  Compression mode = Compression::automatic;
  std::uint8_t level = 0;

  bool operator==(const CompressionChoice&) const = default;
};

/// How a volume compresses new writes.
struct Packing {
  static constexpr std::uint8_t kMaxZstdLevel = 19;
  static constexpr std::uint8_t kMaxSavingPercent = 99;

  Compression mode = Compression::automatic;
  /// Only for zstd. Zero means its default.
  std::uint8_t level = 0;
  /// A chunk stays raw unless compression saves more than this share of it.
  std::uint8_t min_saving_percent = 6;

  [[nodiscard]] constexpr bool is_valid() const {
    return mode <= Compression::zstd && level <= (mode == Compression::zstd ? kMaxZstdLevel : 0) &&
           min_saving_percent <= kMaxSavingPercent;
  }
  bool operator==(const Packing&) const = default;
};

/// Which unlabelled snapshots a shard keeps. All zero means every one.
struct KeepRule {
  std::uint32_t last = 0;
  std::uint32_t hourly = 0;
  std::uint32_t daily = 0;
  std::uint32_t weekly = 0;
  std::uint32_t monthly = 0;
  std::uint32_t yearly = 0;

  bool operator==(const KeepRule&) const = default;
};

/// One count of a KeepRule, and its name.
struct KeepTerm {
  std::string_view name;
  std::uint32_t KeepRule::* count;
};

inline constexpr std::array<KeepTerm, 6> kKeepTerms{{{"last", &KeepRule::last},
                                                     {"hourly", &KeepRule::hourly},
                                                     {"daily", &KeepRule::daily},
                                                     {"weekly", &KeepRule::weekly},
                                                     {"monthly", &KeepRule::monthly},
                                                     {"yearly", &KeepRule::yearly}}};

/// How much a volume can always write between two snapshots.
struct Reservation {
  std::uint64_t bytes = 0;
  /// All of the volume, whatever its size. `bytes` then means nothing.
  bool is_full = false;

  [[nodiscard]] std::uint64_t bytes_for(std::uint64_t size_bytes) const {
    return is_full ? size_bytes : bytes;
  }
  bool operator==(const Reservation&) const = default;
};

/// Zero is no limit.
struct RateLimits {
  std::uint64_t requests_per_second = 0;
  std::uint64_t bytes_per_second = 0;

  bool operator==(const RateLimits&) const = default;
};

/// Tells one client that writes from another.
struct WriterIdentity {
  std::uint64_t id = 0;
  /// For people.
  std::string description;
};

/// What a volume has in common with its copies in other stores, whatever they are called.
struct Lineage {
  /// Zero if it is not known.
  std::uint64_t id = 0;
  /// The staging epoch at the latest rename, or zero.
  Epoch renamed_in{};

  [[nodiscard]] static Lineage from_random(std::uint64_t number) { return {number & ~1ULL}; }
  /// The id was made from a name, for a volume of the first release or one that a sender gave none.
  [[nodiscard]] bool is_from_name() const { return (id & 1U) != 0; }
  bool operator==(const Lineage&) const = default;
};

/// Who gives a command, for the store's journal.
struct Actor {
  std::string user = "varve";
  /// Such commands come often and unasked, as timed commits do. They displace no others.
  bool is_routine = false;

  bool operator==(const Actor&) const = default;
};

/// Something that a shard remembers about a snapshot. Thinning spares the snapshot, and the note
/// goes when the snapshot is dropped.
struct Note {
  Epoch snapshot{};
  std::string text;
  UnknownFields unknown;

  bool operator==(const Note&) const = default;
};

}  // namespace varve
