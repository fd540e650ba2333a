// Where a byte of a volume came from. The model keeps no data: every write is a slice of one
// constant pool, so a few words say what a range must hold.
#pragma once

#include <cstdint>

#include "iouring/buffer.h"
#include "store/api/types.h"
#include "tests/sim/machine/random.h"

namespace varve::sim {

inline constexpr std::uint64_t kMaxWriteBytes = 3 * kMiB / 2;

enum class DataKind : std::uint8_t { incompressible, compressible, patchy, zeroes };

class Source {
 public:
  /// Whatever lies under an intent log. Under anything else lies a hole.
  [[nodiscard]] static Source beneath() { return {0, 0}; }
  /// Two zeroings differ, because a crash may keep one and lose the other.
  [[nodiscard]] static Source hole(std::uint64_t serial = 0) { return {1, serial}; }
  /// Data for the write numbered `serial`, which begins at `offset`.
  [[nodiscard]] static Source data(std::uint64_t serial, std::uint64_t offset, DataKind data_kind,
                                   Random& random);

  [[nodiscard]] bool is_data() const { return identity_ > 1; }
  /// What the write put in `range`. Only for data.
  [[nodiscard]] Bytes bytes(Range range) const;
  [[nodiscard]] bool matches(std::uint64_t offset, Bytes actual) const;
  [[nodiscard]] bool is_zero(Range range) const;
  [[nodiscard]] bool reads_like(Source other, Range range) const;
  /// True for the same write, and for two holes.
  [[nodiscard]] bool maps_like(Source other) const {
    return *this == other || (!is_data() && !other.is_data());
  }
  [[nodiscard]] std::string describe() const;

  bool operator==(const Source&) const = default;

 private:
  Source(std::uint64_t identity, std::uint64_t shift) : identity_(identity), shift_(shift) {}

  std::uint64_t identity_;
  std::uint64_t shift_;  ///< Added to an offset in the volume, with wrap-around, gives the pool's.
};

/// To read into: a byte that the read leaves alone then shows as wrong data.
[[nodiscard]] Buffer soiled_buffer(std::size_t size);

}  // namespace varve::sim
