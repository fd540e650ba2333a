// What each volume holds, at every instant, and the space that is set aside for reservations.
//
// An account is a sum over the ledger. It is read once, when it is first needed, and then follows
// each transaction.
//
// Invariant: what is set aside for a volume, with what it has written since its last snapshot, is
// enough for all of its reservation in incompressible writes of one sector.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/index.h"

namespace varve {

/// The space that a reservation takes, for a volume with these settings and this size.
[[nodiscard]] std::uint64_t cost_of_reservation(const Settings& settings, std::uint64_t size_bytes);
/// The same for a volume at this size. Until a shrink is committed the old size counts, so that an
/// abort needs no space.
[[nodiscard]] std::uint64_t cost_of_reservation(const Volume& volume, const Settings& settings,
                                                std::uint64_t size_bytes);

class Accounts {
 public:
  Accounts(Executor& executor, const Catalog& catalog, Index& index);

  /// False if no volume has a quota or a reservation.
  [[nodiscard]] bool has_limits() const { return !set_aside_.empty(); }
  [[nodiscard]] std::uint64_t set_aside_bytes() const { return total_set_aside_; }
  [[nodiscard]] std::uint64_t set_aside_for(VolumeId volume) const;
  /// True if the volume's reservation covers a write of this length to staging.
  [[nodiscard]] bool covers(const Volume& volume, std::uint64_t length) const;

  /// All of the volume that is in the index, also what waits to be freed. Nothing before load().
  [[nodiscard]] std::optional<std::uint64_t> held_bytes(const Volume& volume) const;
  /// What overwriting staging would free, as far as it is known.
  [[nodiscard]] Tally staged_by(const Volume& volume) const;
  Task<Result<>> load(VolumeId id);
  /// Loads the accounts of the volumes with limits. Until then, more is set aside than need be.
  Task<> load_limited();

  /// Call after each command, and for every shard of a store that has been opened.
  void follow(const Shard& shard);
  /// Forgets the owners that are gone.
  void prune();

 private:
  struct Account {
    Tally all;
    Tally sharing;
    /// The row of the current versions that were born in that epoch, when it was staging.
    Epoch staging{};
    Tally staged;
    /// The rows before this are in the sums.
    Key unread;
    bool is_loading = false;
    bool is_loaded = false;
  };

  void add(const LedgerChange& change);
  void follow(const Volume& volume);
  Task<Result<>> load_owner(OwnerId owner);

  const Catalog& catalog_;
  Index& index_;
  Signal loaded_;
  std::map<OwnerId, Account> accounts_;
  /// Has every live volume with a quota or a reservation.
  std::map<VolumeId, std::uint64_t> set_aside_;
  std::uint64_t total_set_aside_ = 0;
  std::set<VolumeId> to_load_;
};

/// At least the charges of the volume's writes that are not in the index yet.
[[nodiscard]] std::uint64_t backlog_bytes_of(const Volume& volume);

}  // namespace varve
