#include "nbd/server/extents.h"

#include <algorithm>
#include <limits>

#include "store/format/geometry.h"

namespace varve {
namespace {

constexpr std::uint64_t kStatusSectorBytes = 512;

/// Lays extents from left to right. A mark is what it is safe to report when in doubt.
class ExtentTiler {
 public:
  ExtentTiler(Range range, std::uint32_t marked_flags, std::uint32_t other_flags)
      : range_(range), position_(range.offset), marked_(marked_flags), other_(other_flags) {}

  void mark(Range part) {
    extend_to(round_down(part.offset, kStatusSectorBytes), other_);
    extend_to(round_up(part.end(), kStatusSectorBytes), marked_);
  }

  /// Nothing is known from `known_end` on.
  wire::Extents finish(std::uint64_t known_end) {
    extend_to(known_end < range_.end() ? round_down(known_end, kStatusSectorBytes) : known_end,
              other_);
    if (extents_.empty()) mark({range_.offset, 1});
    return std::move(extents_);
  }

 private:
  void extend_to(std::uint64_t end, std::uint32_t flags) {
    end = std::min(end, range_.end());
    if (end <= position_) return;
    if (extents_.empty() || extents_.back().flags != flags) extents_.push_back({0, flags});
    extents_.back().length += static_cast<std::uint32_t>(end - position_);
    position_ = end;
  }

  Range range_;
  std::uint64_t position_;
  std::uint32_t marked_;
  std::uint32_t other_;
  wire::Extents extents_;
};

void cut_extents(wire::Extents& extents, std::uint32_t length) {
  auto last = extents.begin();
  for (; last->length < length; ++last) length -= last->length;
  last->length = length;
  extents.erase(last + 1, extents.end());
}

}  // namespace

wire::Extents allocation_extents(Range range, const RunList& allocation) {
  ExtentTiler tiler(range, 0, wire::kHoleOfZeroes);
  for (const Run& run : allocation.runs) {
    if (!run.zero) tiler.mark(run.range);
  }
  return tiler.finish(allocation.end);
}

wire::Extents dirty_extents(Range range, const RunList& changes) {
  ExtentTiler tiler(range, wire::kDirty, 0);
  for (const Run& run : changes.runs) tiler.mark(run.range);
  return tiler.finish(changes.end);
}

void cut_to_common_length(std::span<wire::Extents> lists, bool one_each) {
  std::uint32_t common = std::numeric_limits<std::uint32_t>::max();
  for (wire::Extents& extents : lists) {
    if (one_each) extents.resize(1);
    std::uint32_t covered = 0;
    for (const wire::Extent extent : extents) covered += extent.length;
    common = std::min(common, covered);
  }
  for (wire::Extents& extents : lists) cut_extents(extents, common);
}

}  // namespace varve
