// A bundle: chunks and holes of one volume, ascending and disjoint, in the form in which they
// travel between machines. Pure, and safe to use from any thread.
//
// Each piece is a varint gap since the end of the one before, a varint tag (0 for a hole, otherwise
// 1 + the codec) and a varint length. A chunk goes on with its varint stored size, unless it is
// raw, its 8-byte checksum and its stored bytes.
#pragma once

#include <optional>
#include <span>

#include "iouring/result.h"
#include "store/chunk/codec.h"

namespace varve {

inline constexpr std::size_t kMaxBundleBytes = 2 * kMiB;
inline constexpr std::size_t kMaxBundlePieces = 16 * kKiB;
/// What the chunks of one bundle may unpack to. Holes do not count.
inline constexpr std::uint64_t kMaxBundleDataBytes = 4 * kMiB;
/// The most that a piece takes besides its stored bytes.
inline constexpr std::size_t kMaxPieceHeaderBytes = 24;

/// What one read of chunks may ask for.
inline constexpr std::size_t kMaxQueryRanges = 512;
inline constexpr std::uint64_t kMaxQueryBytes = kMiB;

/// A chunk at its place in a volume; a hole if it has no stored bytes.
struct BundlePiece {
  Range range;
  PackedChunk packed;

  [[nodiscard]] bool is_hole() const { return packed.stored.empty(); }
};

class BundleEncoder {
 public:
  BundleEncoder() = default;
  /// Uses the capacity of `storage`.
  explicit BundleEncoder(Blob storage) : bytes_(std::move(storage)) { bytes_.clear(); }

  /// The piece must not start before the end of the last one. Neighbouring holes are joined.
  void add(const BundlePiece& piece);
  /// Cuts `data` into chunks and packs them. Those that are all zeroes become holes.
  void add_data(const CodecSettings& settings, std::uint64_t offset, Bytes data);
  /// What has been added since the last call. All that is taken, put together, is one bundle.
  [[nodiscard]] Blob take();
  /// The same, but a hole at the end stays behind, so that it can still grow.
  [[nodiscard]] Blob take_finished() { return std::exchange(bytes_, {}); }

 private:
  void put(const BundlePiece& piece);

  Blob bytes_;
  std::uint64_t end_ = 0;
  /// Not yet in bytes_.
  Range hole_;
};

/// Takes anyone's bytes. It checks sizes and places, but does not look at the stored bytes.
class BundleDecoder {
 public:
  explicit BundleDecoder(Bytes bundle) : in_(bundle) {}

  /// Nothing at the end, or from the first piece on that is malformed. It points into the bundle.
  [[nodiscard]] std::optional<BundlePiece> next();
  [[nodiscard]] bool ok() const { return in_.ok(); }

 private:
  Decoder in_;
  std::uint64_t end_ = 0;
};

struct BundleSummary {
  /// From the start of the first piece to the end of the last.
  Range hull;
  std::uint64_t data_bytes = 0;
};

/// Fails with Errc::invalid unless the bundle is well formed and within the limits. Cheap.
[[nodiscard]] Result<BundleSummary> summarize_bundle(Bytes bundle);
/// Verifies and unpacks a chunk that is not trusted. `into` has its logical size.
[[nodiscard]] Result<> unpack_piece(const BundlePiece& piece, MutableBytes into);
/// Tries unpack_piece() on every chunk of a well-formed bundle.
[[nodiscard]] Result<> verify_bundle(Bytes bundle);

/// A read gives no more pieces than this for a range inside one window.
[[nodiscard]] constexpr std::size_t max_pieces_for(Range part) { return (part.length / 256) + 4; }
/// The most that a read of these ranges can give.
[[nodiscard]] std::size_t max_bundle_bytes(std::span<const Range> ranges);

/// Calls `visit` with each part of `range` that lies between two multiples of `step`.
template <typename Visit>
void for_each_part(Range range, std::uint64_t step, Visit visit) {
  for (std::uint64_t at = range.offset; at < range.end(); at = round_down(at + step, step)) {
    visit(intersection({round_down(at, step), step}, range));
  }
}

}  // namespace varve
