// Turns the store's runs into the extents of a BLOCK_STATUS reply. Pure: no I/O.
#pragma once

#include <span>

#include "nbd/protocol/wire/reply.h"
#include "store/api/reports.h"

namespace varve {

/// Both tile the start of `range`, which must be under 4 GiB, and cut only between 512-byte
/// sectors. A sector that is partly data counts as data, and one that is partly dirty as dirty.
[[nodiscard]] wire::Extents allocation_extents(Range range, const RunList& allocation);
[[nodiscard]] wire::Extents dirty_extents(Range range, const RunList& changes);

/// Shortens the lists to what all of them cover: with `one_each`, by their first extent.
void cut_to_common_length(std::span<wire::Extents> lists, bool one_each);

}  // namespace varve
