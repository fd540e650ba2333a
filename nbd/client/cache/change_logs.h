// The changes that a cache holds, in one log for each volume, and the batches made of them. Pure:
// no I/O, no locks, no clock.
//
// Invariant: a batch is closed. With any change it has all earlier ones to the same volume, the
// rest of its atomic unit, and the change that overwrote its bytes, since those bytes are gone.
#pragma once

#include <chrono>
#include <deque>
#include <optional>
#include <vector>

#include "nbd/client/cache/piece_map.h"

namespace varve {

/// A change on its way in, with its own copy of the data.
struct CachedChange {
  std::size_t volume = 0;
  Range range;
  std::shared_ptr<const std::byte> data;
};

class ChangeLogs {
 public:
  using Time = std::chrono::steady_clock::time_point;
  /// For each volume, the last change to include. Zero means none.
  using Cut = std::vector<Serial>;

  /// What a change takes besides its data: its entry, and the two pieces that it can add.
  static constexpr std::size_t kChangeOverheadBytes = 320;

  explicit ChangeLogs(std::size_t volumes) : logs_(volumes) {}

  /// No range may be empty.
  void append(std::vector<CachedChange> unit, Time now);
  /// Fills in what is cached, and returns the ranges that are not.
  [[nodiscard]] std::vector<Range> read(std::size_t volume, std::uint64_t offset,
                                        MutableBytes into) const;

  /// The newest change to the volume, and the newest that is committed.
  [[nodiscard]] Serial newest(std::size_t volume) const { return logs_[volume].newest; }
  [[nodiscard]] Serial committed(std::size_t volume) const { return logs_[volume].committed; }
  [[nodiscard]] bool is_clean(std::size_t volume) const {
    return committed(volume) == newest(volume);
  }
  [[nodiscard]] std::size_t overhead_bytes() const { return entries_ * kChangeOverheadBytes; }
  [[nodiscard]] std::uint64_t grant_bytes(std::size_t volume) const {
    return logs_[volume].open.grant_bytes() + logs_[volume].sending.grant_bytes();
  }
  /// These two leave out the batch.
  [[nodiscard]] std::optional<Time> oldest() const;
  [[nodiscard]] Cut made_until(Time time) const;

  /// Makes the batch of the closure of `roots`. There must be no batch, and may be none afterwards.
  void make_batch(Cut roots);
  [[nodiscard]] bool has_batch() const { return batch_entries_ > 0; }
  /// Stays as it is, and may be read from any thread, until end_batch().
  [[nodiscard]] const PieceMap& batch(std::size_t volume) const { return logs_[volume].sending; }
  /// Forgets the batch, which is committed, and hands over its memory.
  [[nodiscard]] std::vector<PieceMap> end_batch();

 private:
  struct Entry {
    Serial serial{};
    Time time;
    /// The latest change that overwrote some of this one.
    Serial covered_by{};
    /// The volume of the next change of its unit.
    std::size_t next_in_unit = 0;
  };

  struct Log {
    std::deque<Entry> entries;
    PieceMap open;
    PieceMap sending;
    Serial newest{};
    Serial batched{};
    Serial committed{};
  };

  std::vector<Log> logs_;
  Serial last_{};
  std::size_t entries_ = 0;
  std::size_t batch_entries_ = 0;
};

}  // namespace varve
