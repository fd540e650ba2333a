// For stores whose checksums are right and whose contents are not.
#pragma once

#include <vector>

#include "store/format/superblock.h"
#include "tests/fuzz/rig/sample_store.h"

namespace varve::fuzz {

[[nodiscard]] Superblock sample_superblock();
/// The pages of the sample store's index, parents first.
[[nodiscard]] std::vector<Blob> sample_pages();

/// Fills every slot of the disk.
void forge_superblock(sim::SimDisk& disk, const Superblock& superblock);

/// Opens the store and does something of everything with it. Any call may fail, but none may
/// crash or hang.
void exercise(sim::SimDisk& disk);

}  // namespace varve::fuzz
