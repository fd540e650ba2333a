// Fetches, verifies and unpacks the chunks that a read has been resolved to. It looks in the
// records that are not written yet, then in the cache, and then reads the device.
#pragma once

#include <absl/container/flat_hash_set.h>

#include "store/engine/chunk_cache.h"
#include "store/engine/fair_queue.h"
#include "store/log/record_stream.h"
#include "store/media/verifier.h"

namespace varve {

class ChunkReader {
 public:
  struct Parts {
    Executor& executor;
    Media& media;
    Verifier& verifier;
    Segments& segments;
    ChunkCache& cache;
    FairQueue& queue;
    std::array<const RecordStream*, 2> streams;
  };

  /// Which chunks from the device are kept: none, those that have been read before, or all.
  enum class Caching : std::uint8_t { off, repeated, on };

  explicit ChunkReader(Parts parts) : parts_(parts), fetched_(parts.executor) {}

  /// The extent that makes read() give a chunk's stored bytes, verified, at `offset`.
  [[nodiscard]] static Extent as_stored(Chunk chunk, std::uint64_t offset) {
    chunk.codec = Codec::none;
    chunk.logical_bytes = chunk.stored_bytes;
    return {.range = {offset, chunk.stored_bytes}, .kind = Extent::Kind::data, .chunk = chunk};
  }

  /// Fills `into`, which stands for the bytes from `offset` on, with the extents' data and with
  /// zeroes between them. Await this in the same instant in which the extents were resolved.
  Task<Result<>> read(Extents extents, std::uint64_t offset, MutableBytes into, Caching caching);
  /// Brings the chunks into the cache, as background work. Damage is left for a read to find, so
  /// the extents may be out of date.
  Task<> prefetch(Extents extents);

 private:
  /// Where the bytes of extents go. Without `into` they go only to the cache.
  struct Target {
    std::uint64_t offset = 0;
    MutableBytes into;
    Caching caching = Caching::on;

    [[nodiscard]] bool unpack(const Extent& extent, Bytes stored) const;
  };
  /// Extents whose chunks lie so close on the device that one read takes them all.
  struct Cluster {
    std::span<const Extent> extents;
    DeviceOffset start{};
    std::size_t size = 0;
  };
  using Hits = std::vector<std::pair<Extent, std::shared_ptr<const Blob>>>;

  [[nodiscard]] static Cluster first_cluster(std::span<const Extent> extents);
  [[nodiscard]] Bytes buffered(const Chunk& chunk) const;
  [[nodiscard]] bool is_on_its_way(const Chunk& chunk) const;
  /// Sorts the extents.
  Task<Result<>> fetch(Extents& extents, Target target);
  Task<Result<>> fetch_cluster(Cluster cluster, Target target);
  Task<Result<>> unpack_hits(const Hits& hits, Target target);
  Task<Result<>> read_carefully(const Extent& extent, Target target);

  Parts parts_;
  /// The chunks that are being fetched for the cache, so that nobody fetches them again.
  absl::flat_hash_set<ChunkCache::Key, ChunkCache::Hash> on_their_way_;
  /// The reads that wait for such chunks. A prefetch does not rest while there are any.
  std::size_t waiting_reads_ = 0;
  /// A tiny read may need a whole chunk, so the buffers of all reads together have a bound.
  std::size_t buffered_bytes_ = 0;
  Signal fetched_;
};

}  // namespace varve
