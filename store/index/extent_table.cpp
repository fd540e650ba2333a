#include "store/index/extent_table.h"

#include "iouring/result.h"

namespace varve {

void ExtentTable::insert(const Extent& extent) {
  const Range range = extent.range;
  VARVE_ASSERT(range.offset < range.end());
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

const Extent* ExtentTable::first_from(std::uint64_t offset) const {
  const auto found = by_end_.upper_bound(offset);
  return found == by_end_.end() ? nullptr : &found->second;
}

Extents ExtentTable::slice(Range range) const {
  Extents extents;
  visit(range, [&](const Extent& extent) {
    extents.push_back(extent.slice(range));
    return true;
  });
  return extents;
}

}  // namespace varve
