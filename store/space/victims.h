// Chooses the segments that are most worth cleaning. Pure.
#pragma once

#include <vector>

#include "store/space/segments.h"

namespace varve {

/// Best first. Cleaning a segment costs its live bytes and gains the rest. Unless space is
/// `urgent`, age counts too: a young segment may yet empty by itself.
[[nodiscard]] std::vector<SegmentId> choose_victims(const Segments& segments, bool urgent,
                                                    std::size_t most);

}  // namespace varve
