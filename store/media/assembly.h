// Finds the halves of a store from any one of them, and decides which can be trusted.
#pragma once

#include <vector>

#include "store/api/options.h"
#include "store/media/half.h"

namespace varve {

struct Assembly {
  Superblock superblock;
  /// At least one is trusted.
  std::vector<Half> halves;
};

/// Writes nothing. Refuses two halves that were each written without the other. A copy of a store,
/// and a half that was detached, become a store of their own.
Task<Result<Assembly>> assemble(std::unique_ptr<Device> device, const OpenOptions& options);

}  // namespace varve
