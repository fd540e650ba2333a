#include "store/engine/cold_packing.h"

namespace varve {

bool is_cold(const Segments& segments, SegmentId segment) {
  return segments.clock() - segments[segment].stamp > 2 * segments.count(Segment::State::closed);
}

std::optional<CodecSettings> cold_settings(const Packing& packing, const Chunk& chunk) {
  if (packing.mode != Compression::automatic || chunk.codec == Codec::zstd) return std::nullopt;
  return CodecSettings{.codec = Codec::zstd, .min_saving_percent = packing.min_saving_percent};
}

void pack_harder(std::span<ColdChunk> chunks) {
  Blob window(kWindowBytes);
  for (ColdChunk& cold : chunks) {
    const MutableBytes plain = MutableBytes(window).first(cold.packed.chunk.logical_bytes);
    if (!cold.settings || !unpack_chunk(cold.packed.chunk, cold.packed.stored, 0, plain)) continue;
    cold.room.resize(plain.size());
    const PackedChunk harder = pack_chunk(*cold.settings, plain, cold.room);
    // zstd is slower to read, so it has to be clearly smaller.
    if (harder.stored.size() < cold.packed.stored.size() * 15 / 16) cold.packed = harder;
  }
}

}  // namespace varve
