// The words that every part of the store, and its callers, share.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <type_traits>

namespace varve {

enum class Epoch : std::uint64_t {};
enum class ShardId : std::uint64_t {};
enum class VolumeId : std::uint64_t {};
enum class DeviceOffset : std::uint64_t {};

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
  bool operator==(const Range&) const = default;
};

enum class Compression : std::uint8_t { automatic, none, lz4, lz4hc, zstd };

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

/// What a server does for a shard by itself.
struct Schedule {
  /// Zero means never.
  std::chrono::milliseconds commit_every{};
  KeepRule keep;

  bool operator==(const Schedule&) const = default;
};

}  // namespace varve
