// The cached contents of one volume: disjoint pieces, each of the latest change to its range.
#pragma once

#include <functional>
#include <map>
#include <memory>

#include "iouring/buffer.h"
#include "store/api/types.h"

namespace varve {

/// Counts the changes of one cache. Those of an atomic unit have the same.
enum class Serial : std::uint64_t {};

struct CachedPiece {
  Range range;
  /// Points at the range's first byte, and shares the memory of its change. Null for a hole.
  std::shared_ptr<const std::byte> data;
  Serial serial{};

  [[nodiscard]] CachedPiece slice(Range bounds) const;
  [[nodiscard]] std::uint64_t data_bytes() const { return data ? range.length : 0; }
};

/// The most that a change can add to PieceMap::grant_bytes().
[[nodiscard]] std::uint64_t grant_bytes_for(std::uint64_t data_bytes);

class PieceMap {
 public:
  /// Tells `on_cover` the serial of each piece that loses bytes to the new one.
  void insert(CachedPiece piece, const std::function<void(Serial)>& on_cover);
  /// Removes and returns the pieces up to a serial.
  [[nodiscard]] PieceMap take_through(Serial last);

  /// Copies what it has of `ranges` to their places in `into`, which starts at `offset`. Returns
  /// the rest of the ranges.
  [[nodiscard]] std::vector<Range> read(std::span<const Range> ranges, std::uint64_t offset,
                                        MutableBytes into) const;

  /// By offset.
  [[nodiscard]] const std::map<std::uint64_t, CachedPiece>& pieces() const { return pieces_; }
  [[nodiscard]] std::uint64_t data_bytes() const { return data_bytes_; }
  /// The most that the pieces can take of a grant, if they do not compress.
  [[nodiscard]] std::uint64_t grant_bytes() const;

 private:
  using Position = std::map<std::uint64_t, CachedPiece>::const_iterator;
  [[nodiscard]] Position first_ending_after(std::uint64_t offset) const;

  std::map<std::uint64_t, CachedPiece> pieces_;
  std::uint64_t data_bytes_ = 0;
};

}  // namespace varve
