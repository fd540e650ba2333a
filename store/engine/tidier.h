// Puts scattered data that gets read in order back in order on the device, while the store is idle.
//
// It moves chunks as the cleaner does. So snapshots go on sharing them, and no diff sees a change.
// It also joins small chunks, since a scan pays for each one.
//
// Invariant: only a read gives it work, and what it has tidied is not scattered. So it comes to
// rest.
#pragma once

#include <absl/container/btree_set.h>

#include "store/engine/cleaner.h"
#include "store/engine/fair_queue.h"

namespace varve {

class Tidier {
 public:
  /// The unit of tidying.
  static constexpr std::uint64_t kStripeBytes = kMiB;
  static constexpr Duration kIdleTime = std::chrono::seconds(1);

  struct Parts {
    Executor& executor;
    Segments& segments;
    Provisioner& provisioner;
    Verifier& verifier;
    Index& index;
    Cleaner& cleaner;
    CheckpointSchedule& schedule;
    const FairQueue& queue;
    BudgetSource budget;
  };

  explicit Tidier(Parts parts) : parts_(std::move(parts)) {}

  /// Call with the extents of a range that is read as part of a long run.
  void notice(VolumeId volume, Range range, std::span<const Extent> extents);
  /// When advance() is to be called, unless a request comes first.
  [[nodiscard]] Instant due() const;
  /// Looks at one stripe, and returns true if it moved that.
  Task<Result<bool>> advance();
  [[nodiscard]] std::uint64_t tidied_bytes() const { return tidied_bytes_; }

 private:
  using Stripe = std::pair<VolumeId, std::uint64_t>;

  [[nodiscard]] bool has_space_to_spare() const;
  /// One current version for each chunk, by offset.
  Task<std::vector<DataVersion>> find_chunks(Stripe stripe);
  Task<> read_chunk(Chunk chunk, Blob* stored);
  Task<Result<bool>> move_in_order(const Cleaner::ChunkSource& source,
                                   std::span<const DataVersion> versions);

  Parts parts_;
  absl::btree_set<Stripe> stripes_;
  std::uint64_t tidied_bytes_ = 0;
};

}  // namespace varve
