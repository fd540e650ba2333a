#include "store/index/overlay.h"

namespace varve {

bool maps_alike(const Extent* a, const Extent* b) {
  const bool a_has_data = a != nullptr && a->is_data();
  const bool b_has_data = b != nullptr && b->is_data();
  if (!a_has_data || !b_has_data) return a_has_data == b_has_data;
  return a->chunk == b->chunk && a->range.offset - a->skip == b->range.offset - b->skip;
}

void append_joined(Extents& extents, const Extent& extent) {
  if (!extents.empty()) {
    Extent& last = extents.back();
    if (last.range.end() == extent.range.offset && last.kind == extent.kind &&
        last.birth == extent.birth && last.shared == extent.shared && maps_alike(&last, &extent)) {
      last.range.length += extent.range.length;
      return;
    }
  }
  extents.push_back(extent);
}

Extents overlay(const Extents& bottom, const Extents& top) {
  Extents result;
  result.reserve(bottom.size() + top.size());
  for_each_stretch(bottom, top, [&](Range range, const Extent* below, const Extent* above) {
    append_joined(result, (above != nullptr ? above : below)->slice(range));
  });
  return result;
}

}  // namespace varve
