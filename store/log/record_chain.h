// Verifies the headers and entries of one segment's records, on one half.
//
// Invariant: records follow each other without a gap from the start of their segment. Behind the
// last one lie the remains of torn writes and of the segment's earlier uses, which may look sound.
// So a record counts as damaged only where something shows that there must be one.
#pragma once

#include <vector>

#include "store/media/verifier.h"

namespace varve {

/// What is known of a segment from outside it.
struct ChainBounds {
  /// Records reach at least this far into the segment.
  std::uint32_t bytes = 0;
  /// Where in the segment the last live chunk starts, or zero, and the low half of its checksum.
  std::uint32_t chunk_offset = 0;
  std::uint32_t chunk_checksum = 0;
};

struct RecordChain {
  /// The header and the entries of each sound record.
  std::vector<Stored> parts;
  /// How many runs of damaged records there are. If there is none, no part is a stale one either.
  std::size_t breaks = 0;
  DeviceOffset first_break{};
};

/// Looks beyond the bounds only if the segment `is_closed`. The caller keeps it from being reused.
Task<RecordChain> read_chain(Device& device, const Superblock& superblock, SegmentId segment,
                             ChainBounds bounds, bool is_closed);

}  // namespace varve
