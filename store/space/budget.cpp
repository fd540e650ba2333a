#include "store/space/budget.h"

#include <cmath>

namespace varve {
namespace {

using State = Segment::State;

/// No checkpoint has so many entries that it could rewrite more of the index.
constexpr std::uint64_t kMaxIndexRewriteBytes = 4 * kGiB;
/// The log's segment and its next, the cleaner's, and the index's.
constexpr std::uint64_t kOpenSegments = 4;
/// What a full segment loses to record padding and to the chunk that did not fit.
constexpr std::uint64_t kSegmentWasteBytes = 24 * kKiB;
/// The share of the store, as one part in this many, that stays garbage for the cleaner to find.
constexpr std::uint64_t kGarbageDivisor = 20;
constexpr std::uint64_t kMaxCushionBytes = 4 * kGiB;

std::uint64_t less_or_zero(std::uint64_t a, std::uint64_t b) { return a > b ? a - b : 0; }

}  // namespace

std::uint64_t cost_of(const Backlog& backlog) {
  return backlog.bytes + (backlog.entries * kIndexGrowthPerEntry);
}

std::uint64_t SpaceBudget::index_rewrite_bytes() const {
  return std::min(segments_.live_bytes(Segment::Kind::pages), kMaxIndexRewriteBytes);
}

std::uint64_t SpaceBudget::index_bytes() const {
  return segments_.live_bytes(Segment::Kind::pages) + pending_.dirty_index_bytes;
}

std::uint64_t SpaceBudget::standing_floor(Tier tier, std::uint64_t rewrite_bytes) const {
  // By tier: whole segments, and half rewrites of the index, on top of the checkpoint's own need.
  constexpr std::array<std::uint64_t, 4> kSegments{1, 4, 5, 7};
  constexpr std::array<std::uint64_t, 4> kHalfRewrites{0, 2, 2, 3};
  return (3 * pending_.catalog_bytes) + (kSegments.at(raw(tier)) * segment_bytes()) +
         (kHalfRewrites.at(raw(tier)) * std::min(rewrite_bytes, kMaxIndexRewriteBytes) / 2);
}

std::uint64_t SpaceBudget::floor(Tier tier) const {
  return standing_floor(tier, index_rewrite_bytes()) +
         (pending_.backlog.entries * kIndexGrowthPerEntry) + pending_.dirty_index_bytes;
}

bool SpaceBudget::allows(Tier tier, std::uint64_t bytes) const {
  return segments_.bytes_in(State::ready) > floor(tier) + bytes;
}

std::uint64_t SpaceBudget::used_bytes() const {
  return segments_.live_bytes(Segment::Kind::chunks) + index_bytes();
}

std::uint64_t SpaceBudget::available_bytes() const {
  return segments_.bytes_in(State::ready) + provisioner_.obtainable_bytes();
}

std::uint64_t SpaceBudget::limit_bytes() const {
  const std::uint64_t in_use = segments_.bytes_in(State::open) + segments_.bytes_in(State::closed) +
                               segments_.bytes_in(State::retiring);
  // Trimming what snapshots hold adds history to the index, so that much room stays free too.
  const std::uint64_t set_aside = standing_floor(Tier::write, index_bytes()) +
                                  ((kOpenSegments + 2) * segment_bytes()) + index_bytes();
  const std::uint64_t space = less_or_zero(available_bytes() + in_use, set_aside);
  const std::uint64_t packed = space - (space / segment_bytes() * kSegmentWasteBytes);
  return packed - (packed / kGarbageDivisor);
}

bool SpaceBudget::is_within_limit() const {
  const std::uint64_t limit = limit_bytes();
  return used_bytes() < limit && used_bytes() + pending_.backlog.bytes < limit + (limit / 128);
}

std::int64_t SpaceBudget::unreserved_bytes(bool counts_backlog) const {
  const Backlog& backlog = pending_.backlog;
  const std::uint64_t taken = used_bytes() + pending_.set_aside_bytes +
                              (counts_backlog ? cost_of(backlog) - backlog.reserved : 0);
  return static_cast<std::int64_t>(limit_bytes()) - static_cast<std::int64_t>(taken);
}

std::uint64_t SpaceBudget::cushion_bytes() const {
  const std::uint64_t limit = limit_bytes();
  // Free space is garbage that the cleaner does not get to choose from, so that cost rises with the
  // cushion's share of the store. Each pass of cleaning may rewrite the whole index, so that cost
  // falls with the cushion. Their sum is least near half the geometric mean of index and store.
  const double mean = std::sqrt(static_cast<double>(index_bytes()) * static_cast<double>(limit));
  const std::uint64_t wanted = std::max(limit / 64, static_cast<std::uint64_t>(mean / 2));
  return std::min({wanted, less_or_zero(limit, used_bytes()) / 3, kMaxCushionBytes});
}

std::uint64_t SpaceBudget::garbage_bytes() const {
  return less_or_zero(segments_.bytes_in(State::closed), used_bytes());
}

bool SpaceBudget::is_bloated() const {
  const std::uint64_t used = used_bytes();
  if (!provisioner_.is_short_of_spare()) return garbage_bytes() > (3 * used) + kGiB;
  return provisioner_.is_host_full() && garbage_bytes() > (used / 16) + (4 * segment_bytes());
}

}  // namespace varve
