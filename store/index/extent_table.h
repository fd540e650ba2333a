// Recent writes to one epoch of one volume, in memory, by offset. A later write covers an earlier.
//
// Invariant: the extents are disjoint, and none is empty.
#pragma once

#include <absl/container/btree_map.h>

#include "iouring/result.h"
#include "store/api/reports.h"
#include "store/format/extent.h"

namespace varve {

class ExtentTable {
 public:
  /// What an entry takes in memory, with its share of the tree.
  static constexpr std::size_t kEntryMemoryBytes = 112;

  void insert(const Extent& extent) {
    const Range range = extent.range;
    VARVE_ASSERT(range.offset < range.end());
    inserted_.logical_bytes += extent.is_data() ? range.length : 0;
    inserted_.stored_bytes += extent.charge();
    auto it = by_end_.upper_bound(range.offset);
    if (it != by_end_.end() && it->second.range.offset < range.offset) {
      const Extent before = it->second.slice(between(0, range.offset));
      it->second = it->second.slice(between(range.offset, it->first));
      it = std::next(by_end_.emplace_hint(it, range.offset, before));
    }
    while (it != by_end_.end() && it->first < range.end()) it = by_end_.erase(it);
    if (it != by_end_.end() && it->first == range.end()) {
      it->second = extent;
      return;
    }
    if (it != by_end_.end() && it->second.range.offset < range.end()) {
      it->second = it->second.slice(between(range.end(), it->first));
    }
    by_end_.emplace_hint(it, range.end(), extent);
  }

  [[nodiscard]] bool empty() const { return by_end_.empty(); }
  /// With what has been covered since.
  [[nodiscard]] Usage inserted() const { return inserted_; }

  /// Calls `visit` for the extents that overlap `range`, uncut, until it returns false.
  template <typename Visit>
  void visit(Range range, Visit&& visit) const {
    for (auto it = by_end_.upper_bound(range.offset);
         it != by_end_.end() && it->second.range.offset < range.end() && visit(it->second); ++it) {
    }
  }

  /// The first extent that ends after `offset`, or null.
  [[nodiscard]] const Extent* first_from(std::uint64_t offset) const {
    const auto found = by_end_.upper_bound(offset);
    return found == by_end_.end() ? nullptr : &found->second;
  }

  [[nodiscard]] Extents slice(Range range) const {
    Extents extents;
    visit(range, [&](const Extent& extent) {
      extents.push_back(extent.slice(range));
      return true;
    });
    return extents;
  }

 private:
  absl::btree_map<std::uint64_t, Extent> by_end_;
  Usage inserted_;
};

}  // namespace varve
