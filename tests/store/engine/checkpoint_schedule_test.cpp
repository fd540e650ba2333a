#include "store/engine/checkpoint_schedule.h"

#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

class CheckpointScheduleTest : public PartsTest {
 protected:
  bool is_due() {
    schedule.observe();
    return schedule.is_due(0);
  }
  void finish() {
    schedule.forget_frozen();
    schedule.end();
  }

  CheckpointSchedule schedule{executor, segments, 800};
};

TEST_F(CheckpointScheduleTest, TwoQuietSecondsMakeOneDueUnlessAllIsSaved) {
  pass_time(std::chrono::hours(1));
  EXPECT_FALSE(is_due());
  EXPECT_EQ(schedule.deadline(), Instant::max());
  schedule.add_unlogged();
  EXPECT_FALSE(is_due());
  EXPECT_EQ(schedule.deadline(), executor.now() + std::chrono::seconds(2));
  pass_time(std::chrono::seconds(2));
  EXPECT_TRUE(is_due());
}

TEST_F(CheckpointScheduleTest, ASteadyTrickleIsSavedAfterAMinute) {
  for (int second = 0; second < 60; ++second) {
    schedule.add({.entries = 1});
    ASSERT_FALSE(is_due()) << second;
    pass_time(std::chrono::seconds(1));
  }
  schedule.add({.entries = 1});
  EXPECT_TRUE(is_due());
}

TEST_F(CheckpointScheduleTest, ThirtyTwoCommandsMakeOneDue) {
  schedule.add({.entries = 31, .commands = 31});
  EXPECT_FALSE(is_due());
  schedule.add({.entries = 1, .commands = 1});
  EXPECT_TRUE(is_due());
}

TEST_F(CheckpointScheduleTest, OneIsDueBeforeTheTablesAreFullAndMakesRoomAsItBegins) {
  schedule.add({.entries = 700, .bytes = 5});
  EXPECT_TRUE(is_due() && schedule.has_room(0));
  schedule.add({.entries = 100});
  EXPECT_FALSE(schedule.has_room(0));
  schedule.begin(0);
  schedule.add({.entries = 1, .bytes = 1});
  EXPECT_TRUE(schedule.has_room(0));
  EXPECT_EQ(schedule.backlog().entries, 801U);
  EXPECT_EQ(schedule.backlog().bytes, 6U);
  finish();
  EXPECT_EQ(schedule.backlog().entries, 1U);
}

TEST_F(CheckpointScheduleTest, TheLogToReplayIsBoundedUntilACheckpointIsPublished) {
  EXPECT_FALSE(schedule.is_due((768 * kMiB) - 1));
  EXPECT_TRUE(schedule.is_due(768 * kMiB));
  schedule.begin(768 * kMiB);
  EXPECT_TRUE(schedule.has_room((1536 * kMiB) - 1));
  EXPECT_FALSE(schedule.has_room(1536 * kMiB));
  finish();
  EXPECT_TRUE(schedule.has_room(1536 * kMiB));
}

TEST_F(CheckpointScheduleTest, ARequestIsNotMetByACheckpointThatBeganBeforeItsWrites) {
  EXPECT_EQ(schedule.request(), schedule.ended());
  schedule.add({.entries = 1});
  schedule.begin(0);
  EXPECT_FALSE(schedule.is_all_saved());
  EXPECT_EQ(schedule.request(), 1U);
  schedule.add({.entries = 1});
  EXPECT_EQ(schedule.request(), 2U);
  finish();
  EXPECT_TRUE(is_due());
  schedule.begin(0);
  finish();
  EXPECT_TRUE(schedule.is_all_saved());
  EXPECT_FALSE(is_due());
}

}  // namespace
}  // namespace varve::test
