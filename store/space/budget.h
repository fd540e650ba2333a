// How much of the store may be spent, and by whom. Pure arithmetic on the segment table.
//
// Invariant: each tier leaves room for those below it, so a full store has a way out. From the
// bottom: the next checkpoint, the cleaner, other background work, trims and commands, and writes.
#pragma once

#include "store/space/provisioner.h"
#include "store/space/segments.h"

namespace varve {

/// A longer write is logged in slices of this size, each of which is atomic.
inline constexpr std::uint64_t kMaxWriteSliceBytes = kMiB;
/// What such a slice needs above the floor.
inline constexpr std::uint64_t kWriteHeadroomBytes = kMaxWriteSliceBytes + (64 * kKiB);

/// The rows that one entry can add to the index, in both replicas.
inline constexpr std::uint64_t kIndexGrowthPerEntry = 256;

/// What has been logged, but is not in the index yet.
struct Backlog {
  std::uint64_t entries = 0;
  std::uint64_t commands = 0;
  /// The charges of the chunks.
  std::uint64_t bytes = 0;
  /// The part of its cost that reservations have paid for.
  std::uint64_t reserved = 0;
  /// How many of the commands are steps of batches.
  std::uint64_t batch_steps = 0;
};

/// The most that it can take of the store's free space.
[[nodiscard]] std::uint64_t cost_of(const Backlog& backlog);

/// What the next checkpoint has to write, besides the backlog.
struct PendingWork {
  Backlog backlog;
  std::uint64_t dirty_index_bytes = 0;
  std::uint64_t catalog_bytes = 0;
  /// What reservations and grants may yet write.
  std::uint64_t set_aside_bytes = 0;
};

enum class Tier : std::uint8_t { cleaner, background, freeing, write };

class SpaceBudget {
 public:
  SpaceBudget(const Segments& segments, const Provisioner& provisioner, const PendingWork& pending)
      : segments_(segments), provisioner_(provisioner), pending_(pending) {}

  /// The free bytes that a tier must leave to those below it.
  [[nodiscard]] std::uint64_t floor(Tier tier) const;
  /// True if the tier may take `bytes` from the segments at hand.
  [[nodiscard]] bool allows(Tier tier, std::uint64_t bytes = 0) const;
  /// The cleaner writes before it frees, and may free nothing on a host that has a snapshot.
  [[nodiscard]] bool host_allows_cleaning() const {
    return provisioner_.spare_bytes() > floor(Tier::write);
  }
  /// True if a host should get space back, although the store itself has enough.
  [[nodiscard]] bool is_bloated() const;

  /// With the changed pages that are not written yet.
  [[nodiscard]] std::uint64_t index_bytes() const;
  /// The most that changing the other pages can add to the next checkpoint.
  [[nodiscard]] std::uint64_t index_rewrite_bytes() const;
  /// Live data and index.
  [[nodiscard]] std::uint64_t used_bytes() const;
  /// Past this, cleaning could no longer keep up, and writes are refused.
  [[nodiscard]] std::uint64_t limit_bytes() const;
  /// The backlog may overshoot the limit a little, since much of it usually replaces old data.
  [[nodiscard]] bool is_within_limit() const;
  /// What is left of the limit for writes that no reservation covers.
  [[nodiscard]] std::int64_t unreserved_bytes(bool counts_backlog) const;
  [[nodiscard]] std::uint64_t set_aside_bytes() const { return pending_.set_aside_bytes; }

  /// Free segments, whether the host has space for them yet or can be expected to.
  [[nodiscard]] std::uint64_t available_bytes() const;
  /// The free space to keep above the floor of writes, if each pass of cleaning needs a checkpoint.
  [[nodiscard]] std::uint64_t cushion_bytes() const;
  [[nodiscard]] std::uint64_t garbage_bytes() const;

 private:
  [[nodiscard]] std::uint64_t segment_bytes() const { return segments_.geometry().segment_bytes; }
  [[nodiscard]] std::uint64_t standing_floor(Tier tier, std::uint64_t rewrite_bytes) const;

  const Segments& segments_;
  const Provisioner& provisioner_;
  PendingWork pending_;
};

/// Gives the budget of this instant.
using BudgetSource = std::function<SpaceBudget()>;

}  // namespace varve
