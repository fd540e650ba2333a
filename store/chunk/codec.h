// Turns bytes into chunks and back. Pure, and safe to call from any thread.
#pragma once

#include "store/format/extent.h"

namespace varve {

/// How to pack a chunk.
struct CodecSettings {
  Codec codec = Codec::none;
  /// The acceleration for lz4, and the level for zstd. Zero means the codec's default.
  int level = 0;
  std::uint8_t min_saving_percent = Packing{}.min_saving_percent;
  /// The engine may change the effort as it sees fit.
  bool is_adaptive = false;
};

[[nodiscard]] CodecSettings codec_settings_for(const Packing& packing);

/// The aligned boundaries at which a long write is cut. A small read must fetch and verify its
/// whole chunk, so the fast codecs take small ones; zstd is chosen for space, and takes a window.
[[nodiscard]] constexpr std::uint64_t chunk_bytes_for(Codec codec) {
  return codec == Codec::zstd ? kWindowBytes : 16 * kKiB;
}

struct PackedChunk {
  Chunk chunk;  ///< Without an address.
  Bytes stored;
};

/// Compresses into `scratch`, which is as large as `data`. Where that saves too little, the chunk
/// stays raw and its stored bytes are `data` itself.
[[nodiscard]] PackedChunk pack_chunk(const CodecSettings& settings, Bytes data,
                                     MutableBytes scratch);

/// Fills `into` with the logical bytes from `skip` on. False if `stored` does not decode.
/// The caller has verified the checksum.
[[nodiscard]] bool unpack_chunk(const Chunk& chunk, Bytes stored, std::size_t skip,
                                MutableBytes into);

/// False for untrusted bytes that might not decode the same way every time, in fixed memory.
[[nodiscard]] bool is_safe_to_store(Codec codec, Bytes stored);

}  // namespace varve
