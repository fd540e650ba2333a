#include "store/chunk/codec.h"

#include <lz4.h>
#include <lz4hc.h>
#include <zstd.h>

#include <memory>

#include "iouring/result.h"

namespace varve {
namespace {

const char* as_chars(Bytes bytes) { return reinterpret_cast<const char*>(bytes.data()); }
char* as_writable_chars(MutableBytes bytes) { return reinterpret_cast<char*>(bytes.data()); }
int int_size(Bytes bytes) { return static_cast<int>(bytes.size()); }

/// Returns the compressed size, or 0 if the result does not fit.
std::size_t compress(const CodecSettings& settings, Bytes data, MutableBytes into) {
  switch (settings.codec) {
    case Codec::lz4:
      return static_cast<std::size_t>(LZ4_compress_fast(
          as_chars(data), as_writable_chars(into), int_size(data), int_size(into), settings.level));
    case Codec::lz4hc:
      return static_cast<std::size_t>(LZ4_compress_HC(as_chars(data), as_writable_chars(into),
                                                      int_size(data), int_size(into),
                                                      LZ4HC_CLEVEL_DEFAULT));
    case Codec::zstd: {
      thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(
          ZSTD_createCCtx(), &ZSTD_freeCCtx);
      const std::size_t size = ZSTD_compressCCtx(context.get(), into.data(), into.size(),
                                                 data.data(), data.size(), settings.level);
      return ZSTD_isError(size) != 0 ? 0 : size;
    }
    case Codec::none:
      break;
  }
  return 0;
}

/// Decodes at least the first `wanted` bytes into `whole`, which has the chunk's logical size.
bool decompress(Codec codec, Bytes stored, std::size_t wanted, MutableBytes whole) {
  if (codec == Codec::zstd) {
    thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context(
        ZSTD_createDCtx(), &ZSTD_freeDCtx);
    return ZSTD_decompressDCtx(context.get(), whole.data(), whole.size(), stored.data(),
                               stored.size()) == whole.size();
  }
  const auto target = static_cast<int>(wanted);
  if (wanted == whole.size()) {
    return LZ4_decompress_safe(as_chars(stored), as_writable_chars(whole), int_size(stored),
                               target) == target;
  }
  return LZ4_decompress_safe_partial(as_chars(stored), as_writable_chars(whole), int_size(stored),
                                     target, int_size(whole)) >= target;
}

/// liblz4 takes a match at distance 0, and may then leave in the output whatever was there before.
bool has_lz4_match_at_itself(Bytes block) {
  Decoder in(block);
  const auto length_from = [&in](std::size_t nibble) {
    std::size_t length = nibble;
    for (std::size_t more = nibble == 15 ? 255 : 0; more == 255; length += more) {
      more = in.fixed<std::uint8_t>();
    }
    return length;
  };
  while (in.has_more()) {
    const std::size_t token = in.fixed<std::uint8_t>();
    in.bytes(length_from(token >> 4U));
    if (!in.has_more()) break;
    if (in.fixed<std::uint16_t>() == 0) return true;
    length_from(token & 15U);
  }
  return false;
}

Codec codec_for(Compression mode) {
  if (mode == Compression::none) return Codec::none;
  if (mode == Compression::lz4hc) return Codec::lz4hc;
  return mode == Compression::zstd ? Codec::zstd : Codec::lz4;
}

}  // namespace

CodecSettings codec_settings_for(const Packing& packing) {
  return {codec_for(packing.mode), packing.level, packing.min_saving_percent,
          packing.mode == Compression::automatic};
}

PackedChunk pack_chunk(const CodecSettings& settings, Bytes data, MutableBytes scratch) {
  VARVE_ASSERT(!data.empty() && data.size() <= kWindowBytes);
  const std::size_t worthwhile =
      data.size() - (data.size() * settings.min_saving_percent / 100) - 1;
  const std::size_t size = compress(settings, data, scratch.first(worthwhile));
  const Bytes stored = size == 0 ? data : scratch.first(size);
  return {.chunk = {.checksum = checksum_of(stored),
                    .logical_bytes = static_cast<std::uint32_t>(data.size()),
                    .stored_bytes = static_cast<std::uint32_t>(stored.size()),
                    .codec = size == 0 ? Codec::none : settings.codec},
          .stored = stored};
}

bool unpack_chunk(const Chunk& chunk, Bytes stored, std::size_t skip, MutableBytes into) {
  VARVE_ASSERT(stored.size() == chunk.stored_bytes && skip + into.size() <= chunk.logical_bytes);
  if (chunk.codec == Codec::none) {
    copy_bytes(stored.subspan(skip, into.size()), into.data());
    return true;
  }
  if (into.size() == chunk.logical_bytes) return decompress(chunk.codec, stored, into.size(), into);

  thread_local Blob scratch(kWindowBytes);
  const MutableBytes whole = MutableBytes(scratch).first(chunk.logical_bytes);
  if (!decompress(chunk.codec, stored, skip + into.size(), whole)) return false;
  copy_bytes(whole.subspan(skip, into.size()), into.data());
  return true;
}

bool is_safe_to_store(Codec codec, Bytes stored) {
  if (codec != Codec::zstd) return codec == Codec::none || !has_lz4_match_at_itself(stored);
  // One frame of today's format decodes straight into its output, whatever window it declares.
  return Decoder(stored).fixed<std::uint32_t>() == ZSTD_MAGICNUMBER &&
         ZSTD_findFrameCompressedSize(stored.data(), stored.size()) == stored.size();
}

}  // namespace varve
