// Recent writes to one epoch of one volume, in memory, by offset. A later write covers an earlier.
//
// Invariant: the extents are disjoint, and none is empty.
#pragma once

#include <absl/container/btree_map.h>

#include "store/format/extent.h"

namespace varve {

class ExtentTable {
 public:
  /// What an entry takes in memory, with its share of the tree.
  static constexpr std::size_t kEntryMemoryBytes = 112;

  void insert(const Extent& extent);

  [[nodiscard]] bool empty() const { return by_end_.empty(); }

  /// Calls `visit` for the extents that overlap `range`, uncut, until it returns false.
  template <typename Visit>
  void visit(Range range, Visit&& visit) const {
    for (auto it = by_end_.upper_bound(range.offset);
         it != by_end_.end() && it->second.range.offset < range.end() && visit(it->second); ++it) {
    }
  }

  /// The first extent that ends after `offset`, or null.
  [[nodiscard]] const Extent* first_from(std::uint64_t offset) const;
  [[nodiscard]] Extents slice(Range range) const;

 private:
  absl::btree_map<std::uint64_t, Extent> by_end_;
};

}  // namespace varve
