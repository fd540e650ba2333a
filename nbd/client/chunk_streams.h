// Plain bytes to and from a Varve server as chunks, which are packed and unpacked on all cores.
// The callbacks run on the caller's thread, in the order of the bytes.
#pragma once

#include "nbd/client/chunk_writer.h"

namespace varve {

/// Up to kMaxBlockBytes of data, or a hole of any length.
struct PlainBlock {
  Range range;
  /// Empty for a hole. Otherwise at least as long as the range.
  Buffer data;
};

/// Gives nothing at the end. Blocks that start and end at multiples of 64 KiB pack best.
using BlockSource = std::function<Result<std::optional<PlainBlock>>()>;
/// `data` is empty for a hole.
using RunSink = std::function<Result<>(Range range, Bytes data)>;

/// Returns when all is visible. It is durable after a flush of the writer's client.
[[nodiscard]] Result<> upload(ChunkWriter& writer, const BlockSource& source);

/// Verifies and unpacks what a well-formed bundle has of the bytes from `offset` on.
[[nodiscard]] Result<> unpack_range(Bytes bundle, std::uint64_t offset, MutableBytes into);

/// Tiles the whole volume with data and holes, which meet at multiples of `grain`. That is a power
/// of two of at most 64 KiB. Every grain that is all zeroes is a hole.
[[nodiscard]] Result<> download(ChunkClient& client, std::uint64_t grain, const RunSink& sink);

}  // namespace varve
