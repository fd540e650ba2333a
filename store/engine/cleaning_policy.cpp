#include "store/engine/cleaning_policy.h"

#include "store/space/victims.h"

namespace varve {
namespace {

/// Enough to be worth the three syncs that end a pass whose moves are logged.
constexpr std::uint64_t kShortCushionBytes = 24 * kMiB;
constexpr std::uint64_t kShortCushionDivisor = 256;
constexpr std::size_t kMaxVictims = 1024;

}  // namespace

std::uint64_t CleaningPolicy::cushion_bytes() const {
  const SpaceBudget budget = parts_.budget();
  if (!parts_.can_log_moves()) return budget.cushion_bytes();
  return std::min(budget.cushion_bytes(),
                  std::max(kShortCushionBytes, budget.limit_bytes() / kShortCushionDivisor));
}

bool CleaningPolicy::has_at_most(std::uint64_t bytes) const {
  const SpaceBudget budget = parts_.budget();
  const Tier tier = budget.used_bytes() < budget.limit_bytes() ? Tier::write : Tier::freeing;
  const std::uint64_t coming = parts_.segments.bytes_in(Segment::State::retiring);
  return budget.available_bytes() + coming <= budget.floor(tier) + kWriteHeadroomBytes + bytes;
}

bool CleaningPolicy::is_due() const {
  if (fruitless_ >= kMaxFruitlessPasses) return false;
  const SpaceBudget budget = parts_.budget();
  if (!budget.host_allows_cleaning()) return false;
  // A sparse store with room to spare still should not take much more of its host than it holds.
  return has_at_most(cushion_bytes()) || (parts_.media.traits().discards && budget.is_bloated());
}

bool CleaningPolicy::holds_back_writers() const {
  const std::uint64_t kept = cushion_bytes() * 5 / 6;
  const std::uint64_t gained = emptied_ * parts_.segments.geometry().segment_bytes;
  return gained < kept && has_at_most(kept - gained) && is_due() &&
         !parts_.media.full_host().is_waiting() && parts_.media.writable();
}

std::uint64_t CleaningPolicy::free_bytes() const {
  const Segments& segments = parts_.segments;
  return (segments.table().size() * segments.geometry().segment_bytes) + parts_.open_bytes() -
         segments.bytes_in(Segment::State::open) - segments.bytes_in(Segment::State::closed);
}

Task<Result<std::uint64_t>> CleaningPolicy::run_pass(std::function<bool(std::uint64_t)> must_end) {
  const std::uint64_t segment_bytes = parts_.segments.geometry().segment_bytes;
  if (fruitless_ == 0) best_free_bytes_ = free_bytes();
  const std::uint64_t cushion = std::max(cushion_bytes(), 4 * segment_bytes);
  const bool is_urgent = !parts_.budget().allows(Tier::freeing);

  std::vector<SegmentId> victims = choose_victims(parts_.segments, is_urgent, kMaxVictims);
  std::uint64_t moved = 0;
  std::size_t count = 0;
  Result<bool> finished = true;
  for (; count < victims.size(); ++count) {
    const SegmentId victim = victims[count];
    const std::uint64_t gained = (count * segment_bytes) - moved;
    if (gained >= cushion || must_end(moved)) break;
    co_await parts_.provisioner.fill();
    if (!parts_.budget().host_allows_cleaning()) break;
    const std::uint64_t live = parts_.segments[victim].live_bytes;
    // Unless it must, a pass leaves light writers some room.
    const bool is_short = is_urgent || moved < cushion / 4;
    const std::uint64_t needed = live + segment_bytes + (is_short ? 0 : cushion / 12);
    if (moved > 0 && !parts_.budget().allows(is_short ? Tier::cleaner : Tier::write, needed)) break;
    finished = co_await parts_.clean(std::span(victims).subspan(count));
    moved += live;
    if (!finished.value_or(false)) break;
    if (parts_.segments[victim].kind == Segment::Kind::chunks) ++emptied_;
  }
  VARVE_CO_TRY(co_await parts_.finish());
  VARVE_CO_TRY(finished);
  victims.resize(count);
  for (const SegmentId victim : victims) {
    if (parts_.segments[victim].is_stuck) parts_.evacuate(victim);
  }
  co_return moved;
}

bool CleaningPolicy::needs_checkpoint() const {
  const Segments& segments = parts_.segments;
  return fruitless_ > 0 || emptied_ == 0 ||
         segments.count(Segment::State::open) > segments.count(Segment::State::closed);
}

void CleaningPolicy::end_pass() {
  emptied_ = 0;
  fruitless_ = free_bytes() > best_free_bytes_ ? 0 : fruitless_ + 1;
}

}  // namespace varve
