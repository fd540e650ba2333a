// What volumes, snapshots and intent logs hold, from the ledger alone.
#pragma once

#include "store/api/reports.h"
#include "store/epoch/catalog.h"
#include "store/index/index.h"

namespace varve {

/// Sums over some volumes of one shard. Writes that have not reached the index are left out, but
/// for those to intent logs.
Task<Result<UsageReport>> measure_usage(Index& index, const Shard& shard,
                                        std::vector<const Volume*> volumes);

struct VolumeSpace {
  /// What staging, the intent logs and the snapshots of a live volume hold.
  std::uint64_t used_bytes = 0;
  /// What only its released snapshots hold; of a removed volume, what any snapshot does.
  std::uint64_t pinned_bytes = 0;
};

/// Writes that have not reached the index count in full. What waits to be freed does not count.
Task<Result<VolumeSpace>> measure_space(const Catalog& catalog, Index& index, VolumeId id);

/// What an owner's shared bytes take, given what they come to when every version counts. Those
/// from before an upgrade are taken to have two versions each.
[[nodiscard]] std::uint64_t shared_once(const Tally& sharing, std::uint64_t all_shared_bytes);
/// The charges of the volume's writes that have not reached the index.
[[nodiscard]] std::uint64_t unindexed_bytes_of(const Volume& volume);

using LedgerVisitor = std::function<void(Epoch birth, Epoch death, const Tally&)>;
/// Visits the owner's rows of the ledger with a death in [first, last].
Task<Result<>> visit_ledger(Index& index, OwnerId owner, Epoch first, Epoch last,
                            LedgerVisitor visit);

/// The live volumes that rest on these clones or, if they are live, are they. Sorted.
[[nodiscard]] std::vector<std::string> live_heirs(std::span<const Volume* const> clones);

}  // namespace varve
