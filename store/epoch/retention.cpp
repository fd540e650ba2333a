#include "store/epoch/retention.h"

#include <algorithm>
#include <array>
#include <optional>
#include <ranges>

namespace varve {
namespace {

/// For each of kKeepTerms, a number that snapshots of the same period share.
std::array<std::int64_t, kKeepTerms.size()> periods_of(const SnapshotInfo& snapshot) {
  namespace chrono = std::chrono;
  constexpr chrono::days kMondayToThursday{3};  // The clock starts on a Thursday.
  const auto day = chrono::floor<chrono::days>(snapshot.time);
  const chrono::year_month_day date(day);
  const std::int64_t year = static_cast<int>(date.year());
  return {static_cast<std::int64_t>(raw(snapshot.epoch)),
          chrono::floor<chrono::hours>(snapshot.time).time_since_epoch().count(),
          day.time_since_epoch().count(),
          chrono::floor<chrono::weeks>(day + kMondayToThursday).time_since_epoch().count(),
          (year * 12) + static_cast<unsigned>(date.month()),
          year};
}

}  // namespace

std::vector<Epoch> expired_snapshots(std::span<const SnapshotInfo> snapshots,
                                     const KeepRule& rule) {
  if (rule == KeepRule{}) return {};
  KeepRule left = rule;
  std::array<std::optional<std::int64_t>, kKeepTerms.size()> last_kept;
  std::vector<Epoch> expired;
  for (const SnapshotInfo& snapshot : std::views::reverse(snapshots)) {
    if (!snapshot.label.empty()) continue;
    const auto periods = periods_of(snapshot);
    bool kept = false;
    for (std::size_t term = 0; term < kKeepTerms.size(); ++term) {
      std::uint32_t& count = left.*kKeepTerms[term].count;
      if (count == 0 || last_kept[term] == periods[term]) continue;
      --count;
      last_kept[term] = periods[term];
      kept = true;
    }
    if (!kept && !snapshot.is_held && !snapshot.is_protected) expired.push_back(snapshot.epoch);
  }
  std::ranges::reverse(expired);
  return expired;
}

}  // namespace varve
