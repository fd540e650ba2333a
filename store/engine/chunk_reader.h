// Fetches, verifies and unpacks the chunks that a read has been resolved to.
#pragma once

#include "store/log/record_stream.h"
#include "store/media/verifier.h"

namespace varve {

class ChunkReader {
 public:
  ChunkReader(Executor& executor, Media& media, Verifier& verifier, Segments& segments,
              std::array<const RecordStream*, 2> streams)
      : executor_(executor),
        media_(media),
        verifier_(verifier),
        segments_(segments),
        streams_(streams) {}

  /// Fills `into`, which stands for the bytes from `offset` on, with the extents' data and with
  /// zeroes between them. Await this in the same instant in which the extents were resolved.
  Task<Result<>> read(Extents extents, std::uint64_t offset, MutableBytes into);

 private:
  /// Extents whose chunks lie so close on the device that one read takes them all.
  struct Cluster {
    std::span<const Extent> extents;
    DeviceOffset start{};
    std::size_t size = 0;
  };

  Task<Result<>> read_cluster(Cluster cluster, std::uint64_t offset, MutableBytes into);
  Task<Result<>> read_carefully(const Extent& extent, MutableBytes into);

  Executor& executor_;
  Media& media_;
  Verifier& verifier_;
  Segments& segments_;
  std::array<const RecordStream*, 2> streams_;
  /// A tiny read may need a whole chunk, so the buffers of all reads together have a bound.
  std::size_t buffered_bytes_ = 0;
  Signal buffer_freed_{executor_};
};

}  // namespace varve
