// A cached volume on its server: reads what the cache lacks, and sends its part of a batch.
// Connections are made when they are needed, and dropped after any failure.
#pragma once

#include <mutex>

#include "nbd/client/cache/piece_map.h"
#include "nbd/client/remote_disk.h"

namespace varve {

struct SentBytes {
  std::uint64_t logical = 0;
  std::uint64_t wire = 0;
};

class RemoteVolume {
 public:
  RemoteVolume(std::string uri, std::chrono::milliseconds timeout)
      : uri_(std::move(uri)), timeout_(timeout) {}

  /// Finds the size, and the name if that is empty.
  [[nodiscard]] Result<> open(std::string name);
  [[nodiscard]] const std::string& uri() const { return uri_; }
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] std::uint64_t size() const { return size_; }

  /// Fills the places of `ranges` in `into`, which starts at `offset`. For any thread.
  [[nodiscard]] Result<> read(std::span<const Range> ranges, std::uint64_t offset,
                              MutableBytes into);

  // These two are for one thread at a time.
  /// Returns once the pieces are in the open batch of `writer`.
  [[nodiscard]] Result<SentBytes> send(const PieceMap& pieces, BatchWriterId writer);
  /// Only makes the bundle of a few pieces, for the caller to send.
  [[nodiscard]] Result<Blob> pack(const PieceMap& pieces, BatchWriterId writer);

 private:
  [[nodiscard]] Result<> connect_reader();
  [[nodiscard]] Result<> connect_sender(BatchWriterId writer);

  std::string uri_;
  std::chrono::milliseconds timeout_;
  std::string name_;
  std::uint64_t size_ = 0;
  std::mutex reading_;
  std::unique_ptr<RemoteDisk> reader_;
  std::unique_ptr<RemoteDisk> sender_;
  BatchWriterId writer_{};
};

}  // namespace varve
