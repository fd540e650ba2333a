// A write-back cache over volumes on one or more Varve servers.
//
// Changes land in this process's memory, and can be read at once. In the background they are sent
// in batches, and each batch is committed on all of its servers or on none. So after any crash the
// servers hold, for each volume, the changes up to some point, and no part of an atomic unit alone.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#pragma GCC visibility push(default)

namespace varve::client {

struct [[nodiscard]] Status {
  enum class Code : std::uint8_t {
    ok,
    invalid,      ///< The call makes no sense. It has changed nothing.
    unavailable,  ///< A server failed, or stayed busy, for Options::timeout. The cache keeps
                  ///< trying.
    no_space,     ///< Like `unavailable`, because a store is full.
    conflict,  ///< Another client wrote while this one was cut off. The cache takes no more calls.
  };

  Code code = Code::ok;
  /// One line, which names the server if one is the cause.
  std::string message;

  explicit operator bool() const { return code == Code::ok; }
};

struct Options {
  /// Write-back starts at half of this, and changes wait when it is reached. At least 1 MiB.
  std::size_t cache_bytes = std::size_t{256} << 20U;
  /// Write-back starts when a change is this old.
  std::chrono::milliseconds max_age{1000};
  /// How long a server may be silent or failing before calls that need it give up.
  std::chrono::milliseconds timeout{10'000};
  /// How long a server keeps a shard for this client after it last heard from it.
  std::chrono::milliseconds lease{5000};
  /// Keeps the snapshot of every batch. Otherwise each is dropped when later ones have replaced it.
  bool keep_snapshots = false;
};

/// The position of a volume's URI among those given to open().
using Volume = std::size_t;

struct Change {
  Volume volume = 0;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  /// `length` bytes, which are copied. Null makes the range a hole, which reads as zeroes.
  const std::byte* data = nullptr;

  [[nodiscard]] static Change write(Volume volume, std::uint64_t offset,
                                    std::span<const std::byte> bytes) {
    return {volume, offset, bytes.size(), bytes.data()};
  }
  [[nodiscard]] static Change zero(Volume volume, std::uint64_t offset, std::uint64_t length) {
    return {volume, offset, length, nullptr};
  }
};

struct Statistics {
  std::uint64_t cached_bytes = 0;
  /// These count the batches that were committed: their data, and what it took on the wire.
  std::uint64_t batches = 0;
  std::uint64_t logical_bytes = 0;
  std::uint64_t wire_bytes = 0;
  /// Of the latest batch.
  std::uint64_t epoch = 0;
};

/// Between open() and close(), any threads may call at once.
class WriteBackCache {
 public:
  WriteBackCache();
  WriteBackCache(WriteBackCache&& other) noexcept;
  WriteBackCache& operator=(WriteBackCache&& other) noexcept;
  /// Calls close(), and cannot report if that fails.
  ~WriteBackCache();

  /// Each URI names one volume, on a Unix socket or with TLS.
  Status open(const std::vector<std::string>& uris, const Options& options = {});
  /// Syncs and disconnects. If the sync fails, what was cached is lost.
  Status close();

  /// As it was at open(). Zero if there is no such volume.
  [[nodiscard]] std::uint64_t size(Volume volume) const;
  Status read(Volume volume, std::uint64_t offset, std::span<std::byte> into);

  /// Makes the changes, in order, as one atomic unit. Its data may be up to half of the cache.
  Status apply(std::span<const Change> unit);
  Status write(Volume volume, std::uint64_t offset, std::span<const std::byte> bytes);
  Status zero(Volume volume, std::uint64_t offset, std::uint64_t length);
  /// The same as zero(): zeroes take no space.
  Status trim(Volume volume, std::uint64_t offset, std::uint64_t length);

  /// Returns once every earlier change is committed on its servers.
  Status sync();
  /// The same for one volume, and for what its changes depend on.
  Status sync(Volume volume);

  [[nodiscard]] Statistics statistics() const;

 private:
  struct __attribute__((visibility("hidden"))) Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace varve::client

#pragma GCC visibility pop
