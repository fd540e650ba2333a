// The journal: who changed the store, when and how. `varve history` shows it.
//
// An entry comes with its command, so it is exactly as durable. It waits in the catalog until a
// checkpoint puts it into the index. Routine entries have a ring of their own.
#pragma once

#include "store/epoch/catalog.h"
#include "store/format/command.h"
#include "store/index/index.h"

namespace varve {

/// How a command is recorded: not at all, as its actor says, or always as routine.
enum class Recording : std::uint8_t { none, plain, routine };
[[nodiscard]] Recording recording_of(const Catalog& catalog, const Command& command);

/// Both are for a command that has passed its check, and has not been applied yet.
[[nodiscard]] JournalEntry journal_entry_for(const Catalog& catalog, const Command& command);
void add_to_journal(Catalog& catalog, const Command& command);

/// Moves the first `count` recent rows into the index, and deletes those that they displace. With
/// `may_grow` unset, each displaces one.
Task<Result<>> save_journal(Catalog& catalog, Index& index, std::size_t count,
                            std::uint64_t store_bytes, bool may_grow);

/// The oldest `most` entries from the number `from` on that `wanted` accepts.
Task<Result<std::vector<JournalEntry>>> read_journal(
    const Catalog& catalog, Index& index, std::uint64_t from, std::size_t most,
    std::function<bool(const JournalEntry&)> wanted);

[[nodiscard]] std::optional<JournalEntry> decode_journal_entry(Bytes row);

}  // namespace varve
