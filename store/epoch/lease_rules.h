// The rules of leases and notes, which rules.h applies.
//
// Invariant: while a shard is leased, staging is HCE+1, there are no intent logs, and all that
// differs from the HCE is the holder's.
#pragma once

#include "iouring/result.h"
#include "store/epoch/catalog.h"
#include "store/format/command.h"

namespace varve {

/// Whether a command on a live shard agrees with its lease, or with its having none.
[[nodiscard]] Result<> check_against_lease(const Shard& shard, const Command& command);
/// Fails unless `lease` is the shard's. No lease is LeaseId{}.
[[nodiscard]] Result<> check_is_holder(const Shard& shard, LeaseId lease);
[[nodiscard]] Result<> check_note(const Shard& shard, const Command& command);

/// Takes the lease, takes it over, or changes its resume token.
void apply_lease(Shard& shard, const Command& command);

}  // namespace varve
