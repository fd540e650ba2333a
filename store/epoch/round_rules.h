// The rules of group commits, which rules.h applies.
//
// Invariant: a prepared round can be committed, whatever else has happened to the shard, unless an
// abort was forced on it. A plain round's epoch stays pinned for that, even beneath later commits.
// A batch lies beyond staging, and nobody else's commit reaches it. While an abort or a rollback is
// prepared, the epochs that it will discard take no write and no commit, so that finishing it later
// discards no more than finishing it at once.
#pragma once

#include "iouring/result.h"
#include "store/epoch/catalog.h"
#include "store/format/command.h"

namespace varve {

/// For the kinds from Command::Kind::round on.
[[nodiscard]] Result<> check_round_command(const Shard& shard, const Command& command);
void apply_round_command(Catalog& catalog, Shard& shard, const Command& command);

/// What committing a round that makes no snapshot does to the shard.
[[nodiscard]] Command effect_of(const Shard& shard, const Round& round);
/// The same for the round that a `round` or a `decide` command is about. Otherwise nothing.
[[nodiscard]] std::optional<Command> effect_of(const Catalog& catalog, const Command& command);

/// Fails if the command would get in the way of the shard's prepared round.
[[nodiscard]] Result<> check_spares_round(const Shard& shard, const Command& command);
/// Fails if the shard's round is going to discard a write to this open epoch.
[[nodiscard]] Result<> check_keeps_write(const Shard& shard, Epoch epoch);
/// True if aborting `epoch` and all after it takes the shard's round along.
[[nodiscard]] bool abort_takes_round(const Shard& shard, Epoch epoch);
[[nodiscard]] Failure round_in_doubt(const Shard& shard);

/// The epoch that a batch's writer may write to now.
[[nodiscard]] Result<Epoch> batch_epoch(const Shard& shard, BatchWriterId writer);
/// Whether a round that was read from the catalog fits its shard.
[[nodiscard]] bool has_sound_round(const Shard& shard);

}  // namespace varve
