// Verifies a store while it serves. The superblocks, the index and the accounting are checked on
// the last published checkpoint, which stays still; the data is checked as the index finds it.
#pragma once

#include "store/check/findings.h"
#include "store/engine/engine.h"

namespace varve {

Task<Result<CheckReport>> check_store(Engine& engine, CheckOptions options);

/// Reads every replica of every page, and recounts what the segment table and the ledger say.
Task<Result<>> check_index(Engine& engine, Findings& findings);
/// Reads every replica of every chunk that any epoch uses, and then the records around them.
Task<Result<>> check_data(Engine& engine, Findings& findings);

/// The volume, the range and the epochs that damage to a version would hurt.
[[nodiscard]] std::optional<Damage> locate(const Catalog& catalog, OwnerId owner, Range range,
                                           Epoch birth, Epoch death);

}  // namespace varve
