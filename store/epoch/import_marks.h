// Remembers in which epochs a volume holds only a part of an image, because an import had begun
// and not finished.
//
// Format 1 has no field for this, so the marks use what every release reads and ignores. In the log
// a mark is the text of a `create` or `set` command. In the catalog it is a note on epoch 0, under
// a key that no other note can have. A release that does not know the marks drops that note with
// the shard's next command.
#pragma once

#include <string_view>

#include "store/epoch/catalog.h"
#include "store/format/command.h"

namespace varve {

inline constexpr std::string_view kIncompleteMark = "incomplete";
inline constexpr std::string_view kCompleteMark = "complete";

/// A clone is as incomplete as its origin, until it has a mark of its own.
[[nodiscard]] bool is_incomplete_at(const Catalog& catalog, const Volume& volume, Epoch epoch);
/// Holds from the staging epoch on.
void mark_staging(const Catalog& catalog, Volume& volume, bool is_incomplete);
/// Does nothing for a command that carries no mark.
void apply_import_mark(Catalog& catalog, const Command& command);

/// The shard's notes, and its marks as far as there is room among them.
[[nodiscard]] std::map<std::string, Note> notes_with_marks(const Shard& shard);
/// The reverse. False if a mark makes no sense.
[[nodiscard]] bool take_marks_from_notes(Shard& shard);

}  // namespace varve
