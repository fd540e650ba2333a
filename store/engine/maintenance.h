// The loop that gives background work its turns: checkpoints, reclaiming, evacuating, cleaning and
// resilvering. It has no state, and sleeps when all is done.
//
// Invariant: these never overlap, and nothing else changes the index while the loop runs.
#pragma once

#include "store/engine/engine.h"

namespace varve {

/// Runs until the engine is stopping, or takes no more writes.
Task<> run_maintenance(Engine& engine);

}  // namespace varve
