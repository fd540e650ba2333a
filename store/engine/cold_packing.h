// Packs chunks harder on their way through the cleaner, once they have proved to be cold.
#pragma once

#include <span>

#include "store/chunk/codec.h"
#include "store/space/segments.h"

namespace varve {

/// True if the store has been written over twice since the segment was.
[[nodiscard]] bool is_cold(const Segments& segments, SegmentId segment);

/// A chunk that the cleaner is about to move.
struct ColdChunk {
  /// What is to be moved: at first the verified chunk, and then perhaps a smaller one in `room`.
  PackedChunk packed;
  /// Nothing if it is to stay as it is.
  std::optional<CodecSettings> settings;
  Blob room;
};

/// Nothing unless the volume leaves its compression to the engine, and the chunk could gain.
[[nodiscard]] std::optional<CodecSettings> cold_settings(const Packing& packing,
                                                         const Chunk& chunk);
/// Safe to call on a worker.
void pack_harder(std::span<ColdChunk> chunks);

}  // namespace varve
