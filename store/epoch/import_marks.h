// Remembers in which epochs a volume holds only a part of an image, because an import had begun
// and not finished.
#pragma once

#include "store/epoch/catalog.h"

namespace varve {

/// A clone is as incomplete as its origin, until it has a mark of its own.
[[nodiscard]] bool is_incomplete_at(const Catalog& catalog, const Volume& volume, Epoch epoch);
/// Holds from the staging epoch on.
void mark_staging(const Catalog& catalog, Volume& volume, bool is_incomplete);

}  // namespace varve
