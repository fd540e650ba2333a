// Writes and reads as bundles, the form in which `send` and the caching client move data.
#pragma once

#include <vector>

#include "store/disk.h"
#include "store/format/coding.h"
#include "tests/sim/model/source.h"

namespace varve::sim {

/// One stretch of data or one hole that a call writes.
struct Part {
  Range range;
  Source source = Source::hole();
};

/// The parts ascend. If `is_forged`, the last one gives way to a chunk with a false checksum.
[[nodiscard]] Blob encode_bundle(const std::vector<Part>& parts, bool is_forged, Random& random);

/// Does what Disk::read() does, through Disk::read_bundle().
Task<Result<>> read_as_bundle(Disk& disk, std::uint64_t offset, MutableBytes into);

}  // namespace varve::sim
