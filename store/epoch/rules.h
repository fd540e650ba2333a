// The epoch rules: which commands and writes are allowed, and what each does to the catalog.
//
// The running store and recovery both go through here, so no rule may depend on how far background
// work has come, or on who is connected.
#pragma once

#include "iouring/result.h"
#include "store/epoch/catalog.h"
#include "store/format/command.h"

namespace varve {

[[nodiscard]] Result<> check_command(const Catalog& catalog, const Command& command);
/// The command must have passed its check.
void apply_command(Catalog& catalog, const Command& command);

/// Fails unless the epoch is open: staging, or not too far beyond it.
[[nodiscard]] Result<> check_open(const Shard& shard, Epoch epoch);
/// Like check_open(), and there must be room for the epoch's intent log.
[[nodiscard]] Result<> check_writable(const Volume& volume, Epoch epoch);

/// Fails if a snapshot other than `epoch` has the label.
[[nodiscard]] Result<> check_label_is_free(const Shard& shard, const std::string& label,
                                           Epoch epoch);
[[nodiscard]] Failure no_such_snapshot(const Shard& shard, Epoch epoch);

}  // namespace varve
