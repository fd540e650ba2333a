#include "store/chunk/bundle.h"

#include "store/api/limits.h"
#include "store/chunk/adaptation.h"

namespace varve {

void BundleEncoder::put(const BundlePiece& piece) {
  VARVE_ASSERT(piece.range.offset >= end_ && piece.range.length > 0);
  const Chunk& chunk = piece.packed.chunk;
  Encoder out(bytes_);
  out.varint(piece.range.offset - std::exchange(end_, piece.range.end()));
  out.varint(piece.is_hole() ? 0U : raw(chunk.codec) + 1U);
  out.varint(piece.range.length);
  if (piece.is_hole()) return;
  if (chunk.codec != Codec::none) out.varint(chunk.stored_bytes);
  out.fixed(chunk.checksum);
  out.bytes(piece.packed.stored);
}

void BundleEncoder::add(const BundlePiece& piece) {
  if (hole_.length > 0 && piece.is_hole() && piece.range.offset == hole_.end()) {
    hole_.length += piece.range.length;
    return;
  }
  if (hole_.length > 0) put({.range = std::exchange(hole_, {})});
  if (piece.is_hole()) {
    hole_ = piece.range;
  } else {
    put(piece);
  }
}

void BundleEncoder::add_data(const CodecSettings& settings, std::uint64_t offset, Bytes data) {
  thread_local Blob scratch(kWindowBytes);
  RawStreak streak;
  for_each_part({offset, data.size()}, chunk_bytes_for(settings.codec), [&](Range part) {
    const Bytes bytes = data.subspan(part.offset - offset, part.length);
    add({part, is_all_zero(bytes) ? PackedChunk{} : streak.pack(settings, bytes, scratch)});
  });
}

Blob BundleEncoder::take() {
  if (hole_.length > 0) put({.range = std::exchange(hole_, {})});
  return take_finished();
}

std::optional<BundlePiece> BundleDecoder::next() {
  if (!in_.has_more()) return std::nullopt;
  BundlePiece piece;
  piece.range.offset = end_ + in_.up_to(kMaxVolumeBytes - end_);
  const unsigned tag = in_.up_to(raw(Codec::zstd) + 1U);
  piece.range.length = in_.up_to(kMaxVolumeBytes - piece.range.offset);
  in_.require(piece.range.length > 0);
  end_ = piece.range.end();
  if (tag != 0) {
    in_.require(end_ <= range_of(window_at(piece.range.offset)).end());
    Chunk& chunk = piece.packed.chunk;
    chunk.codec = static_cast<Codec>(tag - 1);
    chunk.logical_bytes = static_cast<std::uint32_t>(piece.range.length);
    chunk.stored_bytes =
        chunk.codec == Codec::none ? chunk.logical_bytes : in_.up_to(chunk.logical_bytes);
    in_.require(chunk.stored_bytes > 0);
    chunk.checksum = in_.fixed<Checksum>();
    piece.packed.stored = in_.bytes(chunk.stored_bytes);
  }
  return in_.ok() ? std::optional(piece) : std::nullopt;
}

Result<BundleSummary> summarize_bundle(Bytes bundle) {
  BundleSummary summary;
  BundleDecoder decoder(bundle);
  std::size_t count = 0;
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    summary.hull = count == 0 ? piece->range : between(summary.hull.offset, piece->range.end());
    if (!piece->is_hole()) summary.data_bytes += piece->range.length;
    if (++count > kMaxBundlePieces || summary.data_bytes > kMaxBundleDataBytes ||
        bundle.size() > kMaxBundleBytes) {
      return fail(Errc::invalid,
                  "a bundle can have {} pieces in {} MiB, which unpack to {} MiB; split it",
                  kMaxBundlePieces, kMaxBundleBytes / kMiB, kMaxBundleDataBytes / kMiB);
    }
  }
  if (decoder.ok()) return summary;
  return fail(Errc::invalid, "piece {} of the bundle has an invalid size, offset or codec",
              count + 1);
}

Result<> unpack_piece(const BundlePiece& piece, MutableBytes into) {
  const auto& [chunk, stored] = piece.packed;
  if (checksum_of(stored) != chunk.checksum) {
    return fail(Errc::invalid, "the chunk at byte {} does not match its checksum",
                piece.range.offset);
  }
  if (!is_safe_to_store(chunk.codec, stored) || !unpack_chunk(chunk, stored, 0, into)) {
    return fail(Errc::invalid, "the chunk at byte {} does not decode to its {} bytes",
                piece.range.offset, piece.range.length);
  }
  return {};
}

Result<> verify_bundle(Bytes bundle) {
  thread_local Blob plain(kWindowBytes);
  BundleDecoder decoder(bundle);
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    if (piece->is_hole()) continue;
    VARVE_TRY(unpack_piece(*piece, MutableBytes(plain).first(piece->range.length)));
  }
  return {};
}

std::size_t max_bundle_bytes(std::span<const Range> ranges) {
  std::size_t bytes = 0;
  for (const Range range : ranges) {
    for_each_part(range, kWindowBytes, [&](Range part) {
      bytes += part.length + (max_pieces_for(part) * kMaxPieceHeaderBytes);
    });
  }
  return bytes;
}

}  // namespace varve
