#include "store/chunk/codec.h"

#include <lz4.h>
#include <lz4hc.h>
#include <zstd.h>

#include <memory>

#include "iouring/result.h"

namespace varve {
namespace {

/// A chunk stays raw unless compression saves one part in this many.
constexpr std::size_t kMinSavingDivisor = 16;

const char* as_chars(Bytes bytes) { return reinterpret_cast<const char*>(bytes.data()); }
char* as_writable_chars(MutableBytes bytes) { return reinterpret_cast<char*>(bytes.data()); }
int int_size(Bytes bytes) { return static_cast<int>(bytes.size()); }

/// Returns the compressed size, or 0 if the result does not fit.
std::size_t compress(Codec codec, Bytes data, MutableBytes into) {
  switch (codec) {
    case Codec::lz4:
      return static_cast<std::size_t>(LZ4_compress_default(as_chars(data), as_writable_chars(into),
                                                           int_size(data), int_size(into)));
    case Codec::lz4hc:
      return static_cast<std::size_t>(LZ4_compress_HC(as_chars(data), as_writable_chars(into),
                                                      int_size(data), int_size(into),
                                                      LZ4HC_CLEVEL_DEFAULT));
    case Codec::zstd: {
      thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(
          ZSTD_createCCtx(), &ZSTD_freeCCtx);
      const std::size_t size = ZSTD_compressCCtx(context.get(), into.data(), into.size(),
                                                 data.data(), data.size(), ZSTD_CLEVEL_DEFAULT);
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

}  // namespace

Codec codec_for(Compression mode) {
  switch (mode) {
    case Compression::none:
      return Codec::none;
    case Compression::lz4hc:
      return Codec::lz4hc;
    case Compression::zstd:
      return Codec::zstd;
    case Compression::automatic:
    case Compression::lz4:
      break;
  }
  return Codec::lz4;
}

PackedChunk pack_chunk(Codec codec, Bytes data, MutableBytes scratch) {
  VARVE_ASSERT(!data.empty() && data.size() <= kWindowBytes);
  const std::size_t worthwhile = data.size() - (data.size() / kMinSavingDivisor) - 1;
  const std::size_t size = compress(codec, data, scratch.first(worthwhile));
  const Bytes stored = size == 0 ? data : scratch.first(size);
  return {.chunk = {.checksum = checksum_of(stored),
                    .logical_bytes = static_cast<std::uint32_t>(data.size()),
                    .stored_bytes = static_cast<std::uint32_t>(stored.size()),
                    .codec = size == 0 ? Codec::none : codec},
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

}  // namespace varve
