// The stored bytes of chunks that have been read and verified. No I/O.
//
// A chunk is known by its address and its checksum, so an entry is never wrong and never has to be
// invalidated, and clones and snapshots share it. A new entry is on probation until more has been
// read from it than it holds. Those on probation go first, so a scan does not displace the others.
#pragma once

#include <absl/container/flat_hash_map.h>

#include <functional>
#include <list>
#include <memory>

#include "store/format/extent.h"

namespace varve {

class ChunkCache {
 public:
  struct Key {
    DeviceOffset address{};
    Checksum checksum{};
    std::uint32_t stored_bytes = 0;

    bool operator==(const Key&) const = default;
  };
  /// A scan looks each chunk up several times, so this must be cheap. The address alone will do.
  struct Hash {
    std::size_t operator()(const Key& key) const {
      const std::uint64_t product = raw(key.address) * 0x9e37'79b9'7f4a'7c15;
      return product ^ (product >> 32U);
    }
  };
  [[nodiscard]] static Key key_of(const Chunk& chunk) {
    return {chunk.address, chunk.checksum, chunk.stored_bytes};
  }

  /// The cache has the memory that the rest of the store does not use at the moment.
  explicit ChunkCache(std::function<std::uint64_t()> limit) : limit_(std::move(limit)) {}

  [[nodiscard]] std::uint64_t limit_bytes() const { return limit_(); }
  [[nodiscard]] std::uint64_t bytes() const { return probation_.bytes + proven_.bytes; }
  [[nodiscard]] bool contains(const Chunk& chunk) const { return slots_.contains(key_of(chunk)); }

  /// Null if the extent's chunk is not here.
  [[nodiscard]] std::shared_ptr<const Blob> read(const Extent& extent);
  /// Call for a chunk that is not here. True if it was called for the same one not long ago.
  [[nodiscard]] bool misses_again(const Chunk& chunk);
  /// `read_bytes` of the chunk's logical bytes have been read already.
  void insert(const Chunk& chunk, Bytes stored, std::uint64_t read_bytes);
  /// Call when the limit may have fallen.
  void shrink();

 private:
  struct Entry {
    Key key;
    std::shared_ptr<const Blob> stored;
    std::uint64_t read_bytes = 0;
    bool is_proven = false;

    [[nodiscard]] std::uint64_t memory_bytes() const;
  };
  /// The entry that was used least recently is at the front.
  struct Queue {
    std::list<Entry> entries;
    std::uint64_t bytes = 0;
  };

  std::function<std::uint64_t()> limit_;
  absl::flat_hash_map<Key, std::list<Entry>::iterator, Hash> slots_;
  Queue probation_;
  Queue proven_;
  std::vector<Checksum> missed_ = std::vector<Checksum>(256);
};

}  // namespace varve
