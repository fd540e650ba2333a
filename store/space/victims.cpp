#include "store/space/victims.h"

namespace varve {

std::vector<SegmentId> choose_victims(const Segments& segments, bool urgent, std::size_t most) {
  const std::uint64_t segment_bytes = segments.geometry().segment_bytes;
  // Moving a fuller segment would fill as much again, with the padding of its records.
  const std::uint64_t max_live_bytes = segment_bytes - (24 * kKiB) - (segment_bytes / 64);
  const auto full_turn = static_cast<double>(segments.count(Segment::State::closed) + 1);

  using Scored = std::pair<double, SegmentId>;
  std::vector<Scored> best;
  const auto keep_best = [&] {
    const auto end = best.begin() + static_cast<std::ptrdiff_t>(std::min(most, best.size()));
    std::ranges::partial_sort(best, end, std::greater<>());
    best.erase(end, best.end());
  };
  for (std::uint32_t i = 0; i < segments.table().size(); ++i) {
    const Segment& segment = segments.table()[i];
    if (segment.state != Segment::State::closed || segment.is_stuck || segment.live_bytes == 0 ||
        segment.live_bytes > max_live_bytes) {
      continue;
    }
    const double age = std::min((segments.clock() - segment.stamp) / full_turn, 4.0);
    const double gain =
        static_cast<double>(segment_bytes - segment.live_bytes) / segment.live_bytes;
    best.emplace_back(urgent ? gain : gain * (1 + (age / 2)), SegmentId{i});
    if (best.size() == 8 * most) keep_best();
  }
  keep_best();

  std::vector<SegmentId> victims;
  victims.reserve(best.size());
  for (const Scored& scored : best) victims.push_back(scored.second);
  return victims;
}

}  // namespace varve
