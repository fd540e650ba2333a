// The epoch rules: which commands and writes are allowed, and what each does to the catalog.
//
// The running store and recovery both go through here, so no rule may depend on how far background
// work has come, or on who is connected.
#pragma once

#include "store/epoch/catalog.h"
#include "store/format/command.h"

namespace varve {

[[nodiscard]] Result<> check_command(const Catalog& catalog, const Command& command);
/// The command must have passed its check.
void apply_command(Catalog& catalog, const Command& command);

// The moves of a shard's epochs that several commands share.
/// Hides a snapshot. It is recycled once nothing needs it.
void release_snapshot(Catalog& catalog, Shard& shard, Epoch epoch);
/// Closes the epochs up to `epoch`, which is staging or later, and pins what that one shows.
/// A batch that this would flatten is discarded first.
void close_through(Catalog& catalog, Shard& shard, Epoch epoch);
/// Forgets the shard's round, if there is one. A batch's intent log goes with it.
void discard_round(Catalog& catalog, Shard& shard);

/// Discards the epochs from `epoch` on, which lies after the HCE.
void abort_from(Catalog& catalog, Shard& shard, Epoch epoch);
Volume& create_volume(Catalog& catalog, const Command& command);
void remove_volume(Catalog& catalog, Volume& volume);

/// The kept snapshots that a slip or a drop covers, protected ones too.
[[nodiscard]] std::vector<Epoch> snapshots_covered_by(const Shard& shard, const Command& command);

/// Fails unless a volume may be called so and be in a shard of that name. `self` is the volume, if
/// it exists already.
[[nodiscard]] Result<> check_names_are_free(const Catalog& catalog, const Command& command,
                                            const Volume* self);
/// Fails unless the command's origin is a volume in a kept snapshot.
[[nodiscard]] Result<> check_origin(const Catalog& catalog, const Command& command);
/// Fails if one of the snapshots after `epoch` is protected.
[[nodiscard]] Result<> check_unprotected_after(const Shard& shard, Epoch epoch);
[[nodiscard]] Failure senseless_command();

/// Fails unless the epoch is open: staging, or not too far beyond it.
[[nodiscard]] Result<> check_open(const Shard& shard, Epoch epoch);
/// Like check_open(), and there must be room for the epoch's intent log.
[[nodiscard]] Result<> check_writable(const Volume& volume, Epoch epoch);

/// Fails if a snapshot other than `epoch` has the label.
[[nodiscard]] Result<> check_label_is_free(const Shard& shard, const std::string& label,
                                           Epoch epoch);
[[nodiscard]] Failure no_such_snapshot(const Shard& shard, Epoch epoch);

}  // namespace varve
