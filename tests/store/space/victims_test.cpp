#include "store/space/victims.h"

#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

using Victims = std::vector<SegmentId>;

class VictimsTest : public PartsTest {
 protected:
  VictimsTest() { make_all_ready(); }
};

TEST_F(VictimsTest, OnlyClosedSegmentsThatGainSomethingAreChosen) {
  charge(segments.open(Segment::Kind::chunks).value(), 100);
  fill(0);
  fill(kSegmentBytes - (16 * kKiB));
  segments.mark_stuck(fill(100));
  const SegmentId chunks = fill(kSegmentBytes / 4);
  const SegmentId pages = fill(kSegmentBytes * 7 / 8, Segment::Kind::pages);
  for (const bool is_urgent : {false, true}) {
    EXPECT_EQ(choose_victims(segments, is_urgent, 10), (Victims{chunks, pages}));
  }
}

TEST_F(VictimsTest, AgeCountsUnlessSpaceIsUrgentButNeverOutweighsMuchGarbage) {
  const SegmentId old_and_full = fill(kSegmentBytes * 85 / 100);
  const SegmentId old = fill(kSegmentBytes * 55 / 100);
  for (int i = 0; i < 500; ++i) free_segment(fill(1));
  const SegmentId young = fill(kSegmentBytes * 45 / 100);
  EXPECT_EQ(choose_victims(segments, false, 10), (Victims{old, young, old_and_full}));
  EXPECT_EQ(choose_victims(segments, true, 10), (Victims{young, old, old_and_full}));
}

TEST_F(VictimsTest, TheEmptiestComeFirstHoweverFewAreWanted) {
  Victims all;
  for (std::uint64_t i = 0; i < 900; ++i) all.push_back(fill(1 + (i * 7919 % 200'003)));
  std::ranges::sort(all, {}, [this](SegmentId id) { return segments[id].live_bytes; });
  for (const std::size_t most : {2000UL, 900UL, 50UL, 3UL, 1UL}) {
    all.resize(std::min(most, all.size()));
    EXPECT_EQ(choose_victims(segments, true, most), all) << most;
  }
}

}  // namespace
}  // namespace varve::test
