// What a range of a volume maps to, and how an index row stores the extents of one window.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "store/format/checksum.h"
#include "store/format/coding.h"
#include "store/format/geometry.h"

namespace varve {

enum class Codec : std::uint8_t { none, lz4, lz4hc, zstd };

/// What a chunk costs besides its stored bytes: its descriptor, which the log holds twice.
inline constexpr std::uint64_t kChunkOverheadBytes = 48;

/// A chunk's descriptor, and where its stored bytes are.
struct Chunk {
  DeviceOffset address{};
  Checksum checksum{};  ///< Of the stored bytes.
  std::uint32_t logical_bytes = 0;
  std::uint32_t stored_bytes = 0;
  Codec codec = Codec::none;

  bool operator==(const Chunk&) const = default;
};

/// Everything but the address.
void encode_descriptor(Encoder& out, const Chunk& chunk);
[[nodiscard]] Chunk decode_descriptor(Decoder& in);

struct Extent {
  enum class Kind : std::uint8_t {
    data,
    zero,
    inherit,  ///< As in the clone's origin; zero in a volume that has none.
  };

  Range range;
  Epoch birth{};
  Kind kind = Kind::zero;
  /// Another version holds some of the same bytes of the chunk, as after `rollback --to`.
  bool shared = false;
  /// Where in the chunk's logical bytes the range starts.
  std::uint32_t skip = 0;
  Chunk chunk;

  bool operator==(const Extent&) const = default;

  [[nodiscard]] bool is_data() const { return kind == Kind::data; }

  /// The part inside `bounds`, which must overlap the extent.
  [[nodiscard]] Extent slice(Range bounds) const {
    Extent part = *this;
    part.range = intersection(range, bounds);
    if (is_data()) part.skip += static_cast<std::uint32_t>(part.range.offset - range.offset);
    return part;
  }

  /// This extent's share of its chunk's space. The shares of any split add up exactly.
  [[nodiscard]] std::uint64_t charge() const {
    if (!is_data()) return 0;
    const std::uint64_t whole = chunk.stored_bytes + kChunkOverheadBytes;
    if (range.length == chunk.logical_bytes) return whole;
    return (whole * (skip + range.length) / chunk.logical_bytes) -
           (whole * skip / chunk.logical_bytes);
  }

  /// What a data extent adds to the live bytes of its segment. Never zero, although the share of a
  /// few bytes of a well-packed chunk is: a segment with no live bytes is reused.
  [[nodiscard]] std::int64_t weight() const {
    return static_cast<std::int64_t>(std::max<std::uint64_t>(charge(), 1));
  }
};

/// Ascending and disjoint, unless a function says otherwise.
using Extents = std::vector<Extent>;

[[nodiscard]] Blob encode_row(WindowId window, const Extents& extents);
[[nodiscard]] std::optional<Extents> decode_row(WindowId window, Bytes row);

}  // namespace varve
