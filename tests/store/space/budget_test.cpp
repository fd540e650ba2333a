#include "store/space/budget.h"

#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

constexpr std::array kTiersFromTheTop{Tier::write, Tier::freeing, Tier::background, Tier::cleaner};

class SpaceBudgetTest : public PartsTest {
 protected:
  SpaceBudgetTest() { make_all_ready(); }
};

TEST_F(SpaceBudgetTest, TiersAreRefusedOneAfterTheOtherAndLeaveRoomForACheckpoint) {
  for (int i = 0; i < 8; ++i) fill(kSegmentBytes, Segment::Kind::pages);
  pending = {.backlog = {.entries = 1000}, .dirty_index_bytes = kMiB, .catalog_bytes = 100 * kKiB};
  for (const Tier tier : kTiersFromTheTop) {
    EXPECT_TRUE(budget().allows(tier)) << int{raw(tier)};
    while (budget().allows(tier)) fill(kSegmentBytes);
  }
  EXPECT_GT(segments.ready().size() * kSegmentBytes,
            pending.dirty_index_bytes + pending.catalog_bytes);
}

TEST_F(SpaceBudgetTest, ATierMayTakeAllButItsFloor) {
  for (const Tier tier : kTiersFromTheTop) {
    const std::uint64_t above = (segments.ready().size() * kSegmentBytes) - budget().floor(tier);
    EXPECT_TRUE(budget().allows(tier, above - 1));
    EXPECT_FALSE(budget().allows(tier, above));
  }
}

TEST_F(SpaceBudgetTest, WhatTheNextCheckpointMustWriteRaisesEveryFloor) {
  for (const Tier tier : kTiersFromTheTop) {
    pending = {};
    const std::uint64_t idle = budget().floor(tier);
    for (const PendingWork& work :
         {PendingWork{.backlog = {.entries = 10'000}}, PendingWork{.dirty_index_bytes = kMiB},
          PendingWork{.catalog_bytes = kMiB}}) {
      pending = work;
      EXPECT_GE(budget().floor(tier), idle + kMiB);
    }
  }
}

TEST_F(SpaceBudgetTest, GarbageDoesNotLowerTheLimitButTheIndexDoes) {
  const std::uint64_t limit = budget().limit_bytes();
  EXPECT_GT(limit, kGeometry.size_bytes * 80 / 100);
  EXPECT_LT(limit, kGeometry.size_bytes * 95 / 100);
  for (int i = 0; i < 100; ++i) fill(kSegmentBytes / 4);
  EXPECT_EQ(budget().limit_bytes(), limit);
  EXPECT_EQ(budget().used_bytes(), 25 * kSegmentBytes);
  EXPECT_EQ(budget().garbage_bytes(), 75 * kSegmentBytes);
  fill(kSegmentBytes, Segment::Kind::pages);
  EXPECT_LT(budget().limit_bytes(), limit - kSegmentBytes);
}

TEST_F(SpaceBudgetTest, LiveDataStopsAtTheLimitAndTheBacklogALittlePastIt) {
  const std::uint64_t limit = budget().limit_bytes();
  while (budget().used_bytes() + kSegmentBytes < limit) fill(kSegmentBytes);
  const SegmentId last = fill(limit - budget().used_bytes() - 1);
  pending.backlog.bytes = limit / 200;
  EXPECT_TRUE(budget().is_within_limit());
  pending.backlog.bytes = limit / 100;
  EXPECT_FALSE(budget().is_within_limit());
  pending = {};
  charge(last, 1);
  EXPECT_FALSE(budget().is_within_limit());
  EXPECT_TRUE(budget().allows(Tier::freeing));
}

TEST_F(SpaceBudgetTest, TheCushionGrowsWithTheIndexAndGivesWayToData) {
  const std::uint64_t least = budget().cushion_bytes();
  EXPECT_GT(least, 0U);
  for (int i = 0; i < 16; ++i) fill(kSegmentBytes, Segment::Kind::pages);
  EXPECT_GT(budget().cushion_bytes(), least);
  for (; budget().is_within_limit(); fill(kSegmentBytes)) {
    ASSERT_LT(budget().used_bytes() + budget().cushion_bytes(), budget().limit_bytes());
  }
  EXPECT_EQ(budget().cushion_bytes(), 0U);
}

class SparseBudgetTest : public PartsTest {
 protected:
  SparseBudgetTest() : PartsTest(/*is_sparse=*/true) {}
};

TEST_F(SparseBudgetTest, SpaceCountsOnlyWhileTheHostCanBeExpectedToGiveIt) {
  EXPECT_FALSE(budget().allows(Tier::cleaner));
  disk.host_free_bytes = kMiB;
  executor.run(provisioner.fill());
  EXPECT_EQ(budget().available_bytes(), kMiB);
  EXPECT_EQ(budget().limit_bytes(), 0U);
  EXPECT_FALSE(budget().allows(Tier::write));

  disk.host_free_bytes = kGiB;
  executor.run(provisioner.fill());
  EXPECT_TRUE(budget().allows(Tier::write));
  EXPECT_GT(budget().limit_bytes(), kGeometry.size_bytes * 80 / 100);
  EXPECT_LT(disk.allocated_bytes(), 8 * kMiB);
}

}  // namespace
}  // namespace varve::test
