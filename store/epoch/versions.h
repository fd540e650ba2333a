// How the versions of one window change. None of these saves the window.
//
// Invariant: a version is visible in the epochs [birth, death). For every byte and every snapshot
// exactly one version is: a gap in the head row counts as inherited since the volume was created.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/window.h"

namespace varve {

/// Puts `written`, all born in `epoch`, into the head. What they cover dies, and goes to the
/// history if a snapshot can still read it.
void write_versions(Window& window, const Volume& volume, Epoch epoch, const Extents& written);

/// Forgets the versions born after `target`, and revives the ones that it shows.
void undo_versions(Window& window, const Volume& volume, Epoch target);

/// Gives the head, as of `step.epoch`, the contents `wanted` wherever it changed since the target.
void revert_versions(Window& window, const Volume& volume, const Step& step, const Extents& wanted);

/// Frees the versions with this death that no snapshot can read.
void sweep_versions(Window& window, const Volume& volume, Epoch death);

}  // namespace varve
