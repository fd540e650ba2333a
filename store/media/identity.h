// Tells a store from a duplicate of it, as cp, dd or a restore makes, and gives the duplicate an
// identity of its own.
#pragma once

#include "store/api/options.h"
#include "store/media/copy.h"

namespace varve {

/// True if `device`, from which `superblock` was read, is not where the store wrote it.
Task<bool> is_duplicate(const Superblock& superblock, const Device& device,
                        const OpenOptions& options);

/// Makes `superblock` that of a new store, which has these members and descends from the store at
/// `parent_path`. The same arguments give the same id, so readers see it before it is written.
void fork_identity(Superblock& superblock, std::vector<CopyRecord> members,
                   Parent::Relation relation, const std::string& parent_path);

}  // namespace varve
