// Turns bytes into chunks and back. Pure, and safe to call from any thread.
#pragma once

#include "store/format/extent.h"

namespace varve {

[[nodiscard]] Codec codec_for(Compression mode);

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
[[nodiscard]] PackedChunk pack_chunk(Codec codec, Bytes data, MutableBytes scratch);

/// Fills `into` with the logical bytes from `skip` on. False if `stored` does not decode.
/// The caller has verified the checksum.
[[nodiscard]] bool unpack_chunk(const Chunk& chunk, Bytes stored, std::size_t skip,
                                MutableBytes into);

}  // namespace varve
