// What a simulated disk holds: a medium, and a volatile cache in front of it. No time passes here;
// SimDevice adds latency and injected faults.
//
// Blocks are shared and never changed, so a copy of a disk is cheap, and a sync or a power cut
// costs only what is unsynced.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "iouring/buffer.h"
#include "tests/sim/machine/random.h"

namespace varve::sim {

inline constexpr std::size_t kBlockBytes = 4096;

/// What the file system under a thin disk does.
enum class HostKind : std::uint8_t {
  reserving,      ///< As ext4: a reserved block can always be written.
  sharing,        ///< As XFS: the same, until SimDisk::share_blocks().
  copy_on_write,  ///< As btrfs: every write but the first to a reserved block needs a free one.
  unreserving,    ///< As ext3: reserving does nothing.
};

struct DiskOptions {
  std::string name = "sim";
  std::uint64_t size_bytes = 0;
  /// 512 or 4096: the alignment of reads, and the unit that a power cut tears.
  std::uint32_t sector_bytes = 512;
  /// True for a sparse file, whose blocks come out of SimDisk::host_free_bytes.
  bool thin = false;
  /// How much longer than other calls the host takes to reserve space.
  std::chrono::milliseconds reserve_time{0};
  HostKind host = HostKind::reserving;
};

enum class IoKind : std::uint8_t { read, write, sync, reserve, discard, grow };

enum class Fault : std::uint8_t {
  none,
  error,       ///< The call fails. A write may be applied in part; a sync loses part of the cache.
  short_io,    ///< A read or write moves only its first part, and says so.
  flipped,     ///< One bit is wrong: for a read in memory only, for a write on the disk.
  lost,        ///< A write or sync reports success and does nothing.
  misdirected  ///< One block of a write lands on another block that is in use.
};

struct Io {
  IoKind kind = IoKind::read;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
};

struct IoCounters {
  std::uint64_t reads = 0;
  std::uint64_t writes = 0;
  std::uint64_t syncs = 0;
  std::uint64_t discards = 0;
  std::uint64_t bytes_read = 0;
  std::uint64_t bytes_written = 0;
};

class SimDisk {
 public:
  using Ticket = std::uint64_t;

  explicit SimDisk(DiskOptions options);
  SimDisk(SimDisk&&) = default;
  SimDisk& operator=(SimDisk&&) = default;
  SimDisk& operator=(const SimDisk&) = delete;
  ~SimDisk() = default;

  /// The same contents and cache, without the hooks and the writes in flight.
  [[nodiscard]] SimDisk fork() const;

  /// Each unsynced sector becomes old, new or garbage. Every Device on the disk fails from now on.
  void cut_power(Random& random);
  /// The process dies: writes in flight reach the cache in part, and the cache stays unsynced.
  /// Every Device on the disk fails from now on.
  void kill_process(Random& random);
  /// Rises with each of the two.
  [[nodiscard]] std::uint64_t incarnation() const { return incarnation_; }

  [[nodiscard]] const DiskOptions& options() const { return options_; }
  [[nodiscard]] std::uint64_t size() const { return size_; }
  [[nodiscard]] std::uint64_t allocated_bytes() const { return allocated_.size() * kBlockBytes; }
  /// The offsets of the blocks that were written and not discarded, ascending.
  [[nodiscard]] std::vector<std::uint64_t> written_blocks() const;

  /// Reads through the cache, at any alignment.
  void peek(std::uint64_t offset, MutableBytes into) const;
  /// Damages the medium and the cache alike, at any alignment.
  void poke(std::uint64_t offset, Bytes from);
  void flip_bit(std::uint64_t offset, unsigned bit);
  /// Reads of the block around `offset` fail until it is written again.
  void make_unreadable(std::uint64_t offset) { unreadable_.insert(offset / kBlockBytes); }

  /// As a snapshot of the host does: each block needs new space when it is next written, and frees
  /// none when it is discarded.
  void share_blocks() { shared_ = allocated_; }

  /// Asked as each call is issued. It may cut the power.
  std::function<Fault(const Io&)> on_issue;
  /// Called just before each call takes effect and returns. It may cut the power.
  std::function<void(const Io&)> on_complete;
  /// What a thin disk can still take from its host.
  std::uint64_t host_free_bytes = std::uint64_t{1} << 62U;
  IoCounters counters;

 private:
  friend class SimDevice;

  using BlockBytes = std::array<std::byte, kBlockBytes>;
  /// Null reads as zeroes.
  using Block = std::shared_ptr<const BlockBytes>;
  struct Change {
    std::uint64_t index = 0;
    Block contents;
    Ticket ticket = 0;
  };
  struct SyncPoint {
    Ticket ticket = 0;
    std::uint64_t size = 0;
  };

  SimDisk(const SimDisk&) = default;

  [[nodiscard]] Ticket begin_write(std::uint64_t offset, Bytes from);
  /// Takes the write out of flight, for the caller to cache().
  [[nodiscard]] std::vector<Change> end_write(Ticket write);
  void cache(Change change);
  [[nodiscard]] SyncPoint begin_sync() { return {++tickets_, size_}; }
  void end_sync(SyncPoint point);
  /// Leaves every block outside the range as unsynced as it is.
  void end_sync_of(SyncPoint point, std::uint64_t offset, std::uint64_t length);
  /// As Linux does, forgets that the covered blocks are dirty, whether or not they got out.
  void fail_sync(SyncPoint point, Random& random);
  [[nodiscard]] bool allocate(std::uint64_t offset, std::uint64_t length);
  [[nodiscard]] bool allocate_for_write(std::uint64_t offset, std::uint64_t length);
  void release_spare(std::uint64_t bytes);
  void discard(std::uint64_t offset, std::uint64_t length, Random& random);
  [[nodiscard]] bool is_readable(std::uint64_t offset, std::uint64_t length) const;

  [[nodiscard]] Block visible(std::uint64_t index) const;
  void tear(Ticket before, Random& random);
  void persist(std::uint64_t index, Block contents);

  DiskOptions options_;
  std::uint64_t size_;
  std::uint64_t durable_size_;
  std::unordered_map<std::uint64_t, Block> medium_;
  std::unordered_map<std::uint64_t, Block> cache_;
  std::deque<Change> unsynced_;  ///< In the order of completion.
  std::map<Ticket, std::vector<Change>> in_flight_;
  std::unordered_set<std::uint64_t> allocated_;
  std::unordered_set<std::uint64_t> shared_;
  /// Held by the process that has the disk.
  std::uint64_t spare_bytes_ = 0;
  std::set<std::uint64_t> unreadable_;
  Ticket tickets_ = 0;
  std::uint64_t incarnation_ = 0;
  /// The cache holds blocks that are neither on the medium nor waiting to get there.
  bool lost_writeback_ = false;
};

}  // namespace varve::sim
