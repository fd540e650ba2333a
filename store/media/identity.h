// Tells a store from a copy of it, as cp, dd or a restore makes, and gives the copy an identity of
// its own.
#pragma once

#include "store/api/options.h"
#include "store/media/half.h"

namespace varve {

/// True if `device`, from which `superblock` was read, is not where the store wrote it.
Task<bool> is_copy(const Superblock& superblock, const Device& device, const OpenOptions& options);

/// Makes `superblock` that of a new store, which has these halves and descends from the store at
/// `parent_path`. The same arguments give the same id, so readers see it before it is written.
void fork_identity(Superblock& superblock, std::vector<HalfRecord> records,
                   Parent::Relation relation, const std::string& parent_path);

}  // namespace varve
