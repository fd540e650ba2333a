#include "nbd/client/cache/piece_map.h"

#include "store/api/group.h"
#include "store/chunk/codec.h"

namespace varve {
namespace {

/// Each piece has two ends that may be chunks of their own.
std::uint64_t grant_bytes_of(std::uint64_t data_bytes, std::uint64_t pieces) {
  const std::uint64_t whole_chunks =
      (data_bytes + chunk_bytes_for(Codec::lz4) - 1) / chunk_bytes_for(Codec::lz4);
  return data_bytes + ((whole_chunks + (2 * pieces)) * kGrantBytesPerPiece);
}

}  // namespace

// A change can also cut another in two.
std::uint64_t grant_bytes_for(std::uint64_t data_bytes) { return grant_bytes_of(data_bytes, 2); }

std::uint64_t PieceMap::grant_bytes() const { return grant_bytes_of(data_bytes_, pieces_.size()); }

CachedPiece CachedPiece::slice(Range bounds) const {
  const Range part = intersection(range, bounds);
  if (!data) return {part, nullptr, serial};
  return {part, {data, data.get() + (part.offset - range.offset)}, serial};
}

PieceMap::Position PieceMap::first_ending_after(std::uint64_t offset) const {
  const auto later = pieces_.upper_bound(offset);
  const bool reaches = later != pieces_.begin() && std::prev(later)->second.range.end() > offset;
  return reaches ? std::prev(later) : later;
}

void PieceMap::insert(CachedPiece piece, const std::function<void(Serial)>& on_cover) {
  const Range range = piece.range;
  auto at = first_ending_after(range.offset);
  while (at != pieces_.end() && at->first < range.end()) {
    const CachedPiece old = at->second;
    on_cover(old.serial);
    if (old.data) data_bytes_ -= intersection(old.range, range).length;
    at = pieces_.erase(at);
    if (old.range.offset < range.offset) {
      pieces_.emplace_hint(at, old.range.offset, old.slice(between(0, range.offset)));
    }
    if (old.range.end() > range.end()) {
      at = pieces_.emplace_hint(at, range.end(), old.slice(between(range.end(), old.range.end())));
    }
  }
  data_bytes_ += piece.data_bytes();
  pieces_.emplace_hint(at, range.offset, std::move(piece));
}

PieceMap PieceMap::take_through(Serial last) {
  PieceMap taken;
  for (auto at = pieces_.begin(); at != pieces_.end();) {
    const auto current = at++;
    if (current->second.serial > last) continue;
    taken.data_bytes_ += current->second.data_bytes();
    taken.pieces_.insert(taken.pieces_.end(), pieces_.extract(current));
  }
  data_bytes_ -= taken.data_bytes_;
  return taken;
}

std::vector<Range> PieceMap::read(std::span<const Range> ranges, std::uint64_t offset,
                                  MutableBytes into) const {
  std::vector<Range> rest;
  for (const Range range : ranges) {
    std::uint64_t done = range.offset;
    for (auto at = first_ending_after(done); at != pieces_.end() && at->first < range.end(); ++at) {
      const CachedPiece part = at->second.slice(range);
      if (part.range.offset > done) rest.push_back(between(done, part.range.offset));
      std::byte* place = &into[part.range.offset - offset];
      if (part.data) {
        std::memcpy(place, part.data.get(), part.range.length);
      } else {
        std::memset(place, 0, part.range.length);
      }
      done = part.range.end();
    }
    if (done < range.end()) rest.push_back(between(done, range.end()));
  }
  return rest;
}

}  // namespace varve
