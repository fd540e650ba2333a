#include "store/engine/cleaning_policy.h"

#include "store/space/victims.h"

namespace varve {

bool CleaningPolicy::is_due() const {
  if (fruitless_ >= kMaxFruitlessPasses) return false;
  const SpaceBudget budget = parts_.budget();
  if (!budget.host_allows_cleaning()) return false;
  const Tier tier = budget.used_bytes() < budget.limit_bytes() ? Tier::write : Tier::freeing;
  const std::uint64_t coming = parts_.segments.bytes_in(Segment::State::retiring);
  const std::uint64_t wanted = budget.floor(tier) + kWriteHeadroomBytes + budget.cushion_bytes();
  // A sparse store with room to spare still should not take much more of its host than it holds.
  const bool is_bloated = parts_.media.traits().discards && budget.is_bloated();
  return budget.available_bytes() + coming <= wanted || is_bloated;
}

std::uint64_t CleaningPolicy::free_bytes() const {
  const Segments& segments = parts_.segments;
  return (segments.table().size() * segments.geometry().segment_bytes) + parts_.open_bytes() -
         segments.bytes_in(Segment::State::open) - segments.bytes_in(Segment::State::closed);
}

Task<Result<std::uint64_t>> CleaningPolicy::run_pass(std::function<bool(std::uint64_t)> must_end) {
  constexpr std::size_t kMaxVictims = 1024;
  const std::uint64_t segment_bytes = parts_.segments.geometry().segment_bytes;
  if (fruitless_ == 0) best_free_bytes_ = free_bytes();
  const std::uint64_t cushion = std::max(parts_.budget().cushion_bytes(), 4 * segment_bytes);
  const bool is_urgent = !parts_.budget().allows(Tier::freeing);

  std::uint64_t moved = 0;
  std::uint64_t gained = 0;
  for (const SegmentId victim : choose_victims(parts_.segments, is_urgent, kMaxVictims)) {
    if (gained >= cushion || must_end(moved)) break;
    co_await parts_.provisioner.fill();
    if (!parts_.budget().host_allows_cleaning()) break;
    const std::uint64_t live = parts_.segments[victim].live_bytes;
    // Unless it must, a pass leaves its checkpoint the room to merge rather than spill.
    const Tier tier = is_urgent || moved < cushion / 4 ? Tier::cleaner : Tier::background;
    if (moved > 0 && !parts_.budget().allows(tier, live + segment_bytes)) break;
    const Result<bool> finished = co_await parts_.clean(victim);
    VARVE_CO_TRY(finished);
    moved += live;
    gained += segment_bytes - live;
    if (parts_.segments[victim].is_stuck) parts_.evacuate(victim);
    if (!*finished) break;
  }
  co_return moved;
}

}  // namespace varve
