// A cached volume on its server: reads what the cache lacks, and sends its part of a batch.
// Connections are made when they are needed, and dropped after any failure.
#pragma once

#include <mutex>

#include "nbd/client/cache/piece_map.h"
#include "nbd/client/chunk_client.h"

namespace varve {

struct SentBytes {
  std::uint64_t logical = 0;
  std::uint64_t wire = 0;
};

class RemoteVolume {
 public:
  RemoteVolume(std::string uri, std::chrono::milliseconds timeout)
      : uri_(std::move(uri)), timeout_(timeout) {}

  /// Finds the size, and the name if the URI has none.
  [[nodiscard]] Result<> open();
  [[nodiscard]] const std::string& uri() const { return uri_; }
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] std::uint64_t size() const { return size_; }

  /// Fills the places of `ranges` in `into`, which starts at `offset`. For any thread.
  [[nodiscard]] Result<> read(std::span<const Range> ranges, std::uint64_t offset,
                              MutableBytes into);
  /// Returns once the pieces are in the open batch of `writer`. For one thread at a time.
  [[nodiscard]] Result<SentBytes> send(const PieceMap& pieces, BatchWriterId writer);

 private:
  [[nodiscard]] Result<> connect_reader();
  [[nodiscard]] Result<> read_connected(std::span<const Range> ranges, std::uint64_t offset,
                                        MutableBytes into);
  [[nodiscard]] Result<> connect_sender(BatchWriterId writer);

  std::string uri_;
  std::chrono::milliseconds timeout_;
  std::string name_;
  std::uint64_t size_ = 0;
  std::mutex reading_;
  std::optional<Link> reader_;
  std::optional<ChunkClient> sender_;
  BatchWriterId writer_{};
};

}  // namespace varve
