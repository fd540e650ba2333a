// What a clone's window needs of its origin, and how it comes to need less.
//
// A split gives the clone copies of what it inherits. Pruning frees what only released snapshots
// hold, where none of their clones can read it: such a version becomes a hole.
//
// Invariant: a clone never comes to inherit a byte that none of its versions inherits now. Until
// its first commit an abort could bring back any byte, so it counts as inheriting all.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/window.h"

namespace varve {

/// The ranges of the window in which the clone can ever show its origin.
[[nodiscard]] Extents inherited_ranges(Window& window, const Volume& clone);

/// Puts `copies`, which are parts of the origin, in the place of every version that inherits them.
/// The clone must have no undo or revert waiting. It does not save the window.
void take_copies(Window& window, const Volume& clone, const Extents& copies);

/// Prunes the rows that are open, and the origins if the volume now inherits less. Saves them all.
void prune_and_save(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                    Window& window);

}  // namespace varve
