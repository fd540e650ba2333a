#include "store/engine/cleaning_policy.h"

#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

/// The cleaner here moves no data, and only takes a segment's live bytes off the books.
class CleaningPolicyTest : public PartsTest {
 protected:
  CleaningPolicyTest() {
    make_all_ready();
    emptiest = fill(1);
    while (!policy.is_due()) fill(kSegmentBytes / 2);
  }

  Task<Result<bool>> clean(SegmentId id) {
    cleaned.push_back(id);
    if (id == damaged) {
      segments.mark_stuck(id);
    } else if (frees_space) {
      charge(id, -std::int64_t{segments[id].live_bytes});
    }
    co_return true;
  }
  static Task<Result<>> finish() { co_return Result<>(); }
  std::uint64_t pass(std::uint64_t most_bytes = kGiB) {
    const std::uint64_t moved =
        executor.must(policy.run_pass([=](std::uint64_t bytes) { return bytes >= most_bytes; }));
    segments.release(segments.retire_empty());
    policy.end_pass();
    return moved;
  }

  SegmentId emptiest{};
  std::optional<SegmentId> damaged;
  bool frees_space = true;
  std::vector<SegmentId> cleaned;
  std::vector<SegmentId> evacuated;
  CleaningPolicy policy{{media, segments, provisioner, budget,
                         [this](std::span<const SegmentId> ids) { return clean(ids.front()); },
                         finish, [] { return false; },
                         [this](SegmentId id) { evacuated.push_back(id); }, [] { return 0UL; }}};
};

TEST_F(CleaningPolicyTest, CleaningStartsBeforeWritersWaitAndOnePassGainsACushion) {
  EXPECT_TRUE(budget().allows(Tier::write, kWriteHeadroomBytes));
  const std::uint64_t cushion = budget().cushion_bytes();
  const std::uint64_t moved = pass();
  EXPECT_EQ(cleaned.front(), emptiest);
  const std::uint64_t gained = (cleaned.size() * kSegmentBytes) - moved;
  EXPECT_GE(gained, cushion);
  EXPECT_LT(gained, cushion + kSegmentBytes);
  EXPECT_FALSE(policy.is_due());
}

TEST_F(CleaningPolicyTest, HeavyWritersWaitOnlyWhileCleaningCanHelp) {
  EXPECT_FALSE(policy.holds_back_writers());
  while (budget().allows(Tier::write, kWriteHeadroomBytes + kSegmentBytes)) fill(kSegmentBytes / 2);
  EXPECT_TRUE(policy.holds_back_writers());
  policy.give_up();
  EXPECT_FALSE(policy.holds_back_writers());
  policy.try_again();
  while (policy.is_due()) pass();
  EXPECT_FALSE(policy.holds_back_writers());
}

TEST_F(CleaningPolicyTest, TheCallerCanEndAPassBetweenSegments) {
  EXPECT_EQ(pass(kSegmentBytes), kSegmentBytes + 1);
  EXPECT_EQ(cleaned.size(), 3U);
}

TEST_F(CleaningPolicyTest, PassesThatGainNothingStopUntilThereIsNewGarbage) {
  frees_space = false;
  for (int i = 0; i < CleaningPolicy::kMaxFruitlessPasses; ++i) {
    ASSERT_TRUE(policy.is_due());
    pass();
  }
  EXPECT_FALSE(policy.is_due());
  policy.try_again();
  EXPECT_TRUE(policy.is_due());
  policy.give_up();
  EXPECT_FALSE(policy.is_due());
}

TEST_F(CleaningPolicyTest, ADamagedSegmentIsHandedOnAndNotTriedAgain) {
  damaged = emptiest;
  pass();
  pass();
  EXPECT_EQ(evacuated, std::vector{emptiest});
  EXPECT_EQ(std::ranges::count(cleaned, emptiest), 1);
}

}  // namespace
}  // namespace varve::test
