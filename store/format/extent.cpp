#include "store/format/extent.h"

namespace varve {
namespace {

constexpr unsigned kKindMask = 0x03;
constexpr unsigned kIsShared = 0x04;
constexpr unsigned kHasGap = 0x08;
constexpr unsigned kIsPartOfChunk = 0x10;
constexpr unsigned kHasNewBirth = 0x20;
constexpr unsigned kHasNewShape = 0x40;
constexpr unsigned kAllFlags = 0x7f;

constexpr auto kMaxChunkBytes = static_cast<std::uint32_t>(kWindowBytes);

/// A chunk's logical size and codec, as one number.
std::uint32_t shape_of(const Chunk& chunk) {
  return (chunk.logical_bytes << 4U) | raw(chunk.codec);
}

std::uint32_t decode_shape(Decoder& in) { return in.up_to((kMaxChunkBytes << 4U) | 0xfU); }

void encode_after_shape(Encoder& out, const Chunk& chunk) {
  if (chunk.codec != Codec::none) out.varint(chunk.stored_bytes);
  out.fixed(chunk.checksum);
}

Chunk decode_after_shape(Decoder& in, std::uint32_t shape) {
  Chunk chunk{.logical_bytes = shape >> 4U, .codec = static_cast<Codec>(shape & 0xfU)};
  chunk.stored_bytes =
      chunk.codec == Codec::none ? chunk.logical_bytes : in.up_to(chunk.logical_bytes);
  chunk.checksum = in.fixed<Checksum>();
  in.require(chunk.codec <= Codec::zstd && chunk.stored_bytes > 0);
  return chunk;
}

}  // namespace

void encode_descriptor(Encoder& out, const Chunk& chunk) {
  out.varint(shape_of(chunk));
  encode_after_shape(out, chunk);
}

Chunk decode_descriptor(Decoder& in) { return decode_after_shape(in, decode_shape(in)); }

// Merging and cleaning spend most of their time in these two.
[[gnu::flatten]] Blob encode_row(WindowId window, const Extents& extents) {
  Blob row;
  row.reserve(extents.size() * 32);
  Encoder out(row);
  std::uint64_t position = range_of(window).offset;
  Epoch birth{};
  std::uint32_t shape = 0;
  for (const Extent& extent : extents) {
    const bool has_gap = extent.range.offset != position;
    const bool is_part = extent.is_data() && extent.range.length != extent.chunk.logical_bytes;
    const bool has_new_shape = extent.is_data() && shape_of(extent.chunk) != shape;
    out.varint(raw(extent.kind) | (has_new_shape ? kHasNewShape : 0U) |
               (extent.shared ? kIsShared : 0U) | (has_gap ? kHasGap : 0U) |
               (is_part ? kIsPartOfChunk : 0U) | (extent.birth != birth ? kHasNewBirth : 0U));
    if (has_gap) out.varint(extent.range.offset - position);
    if (extent.birth != birth) out.varint(extent.birth);
    if (has_new_shape) out.varint(shape = shape_of(extent.chunk));
    if (extent.is_data()) {
      encode_after_shape(out, extent.chunk);
      out.varint(extent.chunk.address);
    }
    if (is_part) out.varint(extent.skip);
    if (is_part || !extent.is_data()) out.varint(extent.range.length);
    position = extent.range.end();
    birth = extent.birth;
  }
  return row;
}

[[gnu::flatten]] std::optional<Extents> decode_row(WindowId window, Bytes row) {
  Extents extents;
  extents.reserve((row.size() / 14) + 1);
  Decoder in(row);
  in.require(window < kEndWindow);
  std::uint64_t position = range_of(window).offset;
  Epoch birth{};
  std::uint32_t shape = 0;
  while (in.has_more()) {
    const unsigned flags = in.up_to(kAllFlags);
    if ((flags & kHasGap) != 0) position += in.up_to(kWindowBytes);
    if ((flags & kHasNewBirth) != 0) birth = in.up_to(kMaxEpoch);
    if ((flags & kHasNewShape) != 0) shape = decode_shape(in);
    Extent& extent = extents.emplace_back();
    extent.kind = static_cast<Extent::Kind>(flags & kKindMask);
    extent.birth = birth;
    if (extent.is_data()) {
      extent.shared = (flags & kIsShared) != 0;
      extent.chunk = decode_after_shape(in, shape);
      extent.chunk.address = in.up_to(kMaxDeviceOffset);
      extent.range = {position, extent.chunk.logical_bytes};
      if ((flags & kIsPartOfChunk) != 0) {
        extent.skip = in.up_to(extent.chunk.logical_bytes);
        extent.range.length = in.up_to(extent.chunk.logical_bytes - extent.skip);
      }
    } else {
      extent.range = {position, in.up_to(kWindowBytes)};
    }
    position = extent.range.end();
    in.require(extent.kind <= Extent::Kind::inherit && extent.range.length > 0 &&
               position <= range_of(window).end());
  }
  if (!in.ok()) return std::nullopt;
  return extents;
}

}  // namespace varve
