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

/// Makes `superblock` that of a new store, which has these halves and descends from the store at
/// `parent_path`. The same arguments give the same id, so readers see it before it is written.
void fork_identity(Superblock& superblock, std::vector<HalfRecord> records,
                   Parent::Relation relation, const std::string& parent_path);

}  // namespace varve
