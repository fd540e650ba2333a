#include "nbd/client/cache/change_logs.h"

#include <gtest/gtest.h>

#include <random>

namespace varve {
namespace {

constexpr std::size_t kLogs = 4;
constexpr std::size_t kLogBytes = 64;

/// Its changes fill their ranges with the unit's number, or are holes.
using Unit = std::vector<CachedChange>;

Unit random_unit(std::mt19937& random, std::size_t number) {
  const auto filled =
      std::make_shared<std::vector<std::byte>>(kLogBytes, static_cast<std::byte>(number));
  Unit unit(random() % 4 == 0 ? 2 + (random() % 2) : 1);
  for (CachedChange& change : unit) {
    change = {random() % kLogs, {random() % (kLogBytes - 16), 1 + (random() % 16)}};
    if (random() % 5 != 0) change.data = {filled, filled->data()};
  }
  return unit;
}

std::vector<std::byte> contents_after(std::span<const Unit> units, std::size_t volume) {
  std::vector<std::byte> contents(kLogBytes);
  for (const Unit& unit : units) {
    for (const CachedChange& change : unit) {
      if (change.volume != volume) continue;
      std::fill_n(&contents[change.range.offset], change.range.length,
                  change.data ? *change.data : std::byte{});
    }
  }
  return contents;
}

void expect_whole_units(const ChangeLogs& logs, std::span<const Unit> units) {
  for (std::size_t i = 0; i < units.size(); ++i) {
    for (const CachedChange& change : units[i]) {
      EXPECT_EQ(i < raw(logs.committed(change.volume)),
                i < raw(logs.committed(units[i][0].volume)));
    }
  }
}

TEST(ChangeLogsTest, EveryBatchLeavesEachVolumeAtAPointOfItsHistoryAndNoUnitInPart) {
  constexpr Range kAll{0, kLogBytes};
  for (unsigned seed = 0; seed < 100 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    ChangeLogs logs(kLogs);
    std::vector<Unit> units;
    std::vector servers(kLogs, std::vector<std::byte>(kLogBytes));
    while (units.size() < 60) {
      logs.append(units.emplace_back(random_unit(random, units.size() + 1)), {});
      const std::size_t volume = random() % kLogs;
      std::vector<std::byte> seen = servers[volume];
      std::ignore = logs.read(volume, 0, seen);
      EXPECT_EQ(seen, contents_after(units, volume));
      if (random() % 4 != 0) continue;

      if (!logs.has_batch()) {
        ChangeLogs::Cut roots(kLogs);
        roots[volume] = Serial{random() % (units.size() + 1)};
        logs.make_batch(roots);
        continue;
      }
      const std::vector<PieceMap> batch = logs.end_batch();
      for (std::size_t i = 0; i < kLogs; ++i) {
        std::ignore = batch[i].read({&kAll, 1}, 0, servers[i]);
        EXPECT_EQ(servers[i], contents_after(std::span(units).first(raw(logs.committed(i))), i));
      }
      expect_whole_units(logs, units);
    }
  }
}

}  // namespace
}  // namespace varve
