// Arithmetic on lists of extents. Pure.
#pragma once

#include "store/format/extent.h"

namespace varve {

/// Calls `visit(range, a, b)` for each stretch that either list covers, in order, cut at every
/// boundary of both. `a` and `b` are the extents there, uncut, or null.
template <typename Visit>
void for_each_stretch(const Extents& first, const Extents& second, Visit&& visit) {
  constexpr std::uint64_t kNowhere = ~std::uint64_t{0};
  auto a = first.begin();
  auto b = second.begin();
  for (std::uint64_t position = 0; a != first.end() || b != second.end();) {
    const std::uint64_t a_start = a == first.end() ? kNowhere : std::max(a->range.offset, position);
    const std::uint64_t b_start =
        b == second.end() ? kNowhere : std::max(b->range.offset, position);
    const std::uint64_t start = std::min(a_start, b_start);
    const Extent* in_a = a_start == start ? &*a : nullptr;
    const Extent* in_b = b_start == start ? &*b : nullptr;
    position = std::min(in_a != nullptr ? in_a->range.end() : a_start,
                        in_b != nullptr ? in_b->range.end() : b_start);
    visit(between(start, position), in_a, in_b);
    if (in_a != nullptr && in_a->range.end() == position) ++a;
    if (in_b != nullptr && in_b->range.end() == position) ++b;
  }
}

/// True if the two, where they overlap, show the same bytes of one chunk. Null stands for a hole.
[[nodiscard]] inline bool maps_alike(const Extent* a, const Extent* b) {
  const bool a_has_data = a != nullptr && a->is_data();
  const bool b_has_data = b != nullptr && b->is_data();
  if (!a_has_data || !b_has_data) return a_has_data == b_has_data;
  return a->chunk == b->chunk && a->range.offset - a->skip == b->range.offset - b->skip;
}

/// Appends an extent, or lengthens the last one where the new one just continues it.
inline void append_joined(Extents& extents, const Extent& extent) {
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

/// The parts of `extents` that `mask` covers or, if not `inside`, does not cover.
[[nodiscard]] inline Extents masked(const Extents& extents, const Extents& mask, bool inside) {
  Extents result;
  for_each_stretch(extents, mask, [&](Range range, const Extent* extent, const Extent* cover) {
    if (extent != nullptr && (cover != nullptr) == inside)
      append_joined(result, extent->slice(range));
  });
  return result;
}

/// `top`, with `bottom` showing through its gaps.
[[nodiscard]] inline Extents overlay(const Extents& bottom, const Extents& top) {
  Extents result;
  result.reserve(bottom.size() + top.size());
  for_each_stretch(bottom, top, [&](Range range, const Extent* below, const Extent* above) {
    append_joined(result, (above != nullptr ? above : below)->slice(range));
  });
  return result;
}

}  // namespace varve
