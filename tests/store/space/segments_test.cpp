#include "store/space/segments.h"

#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

class SegmentsTest : public PartsTest {};
using SegmentsDeathTest = SegmentsTest;

TEST_F(SegmentsTest, ReleasedSegmentWaitsForReadsInFlight) {
  make_all_ready();
  const SegmentId id = fill(0);
  std::optional<Segments::ReadGuard> earlier(segments);
  segments.release(segments.retire_empty());
  const Segments::ReadGuard later(segments);
  EXPECT_EQ(segments[id].state, Segment::State::retiring);
  earlier.reset();
  EXPECT_EQ(segments[id].state, Segment::State::ready);
}

// A forged superblock can list the log's own segment as holding no late pages.
TEST_F(SegmentsTest, AnEmptySegmentThatRecoveryOpensAgainDoesNotRetire) {
  const SegmentId id{7};
  segments.load_late_pages(id, 0);
  segments.reopen(id, Segment::Kind::chunks);
  EXPECT_TRUE(segments.retire_empty().empty());
  EXPECT_EQ(segments[id].state, Segment::State::open);
}

TEST_F(SegmentsDeathTest, ABrokenInvariantNamesItsPlaceAndItsCondition) {
  EXPECT_DEATH(segments.close(SegmentId{7}), "broken invariant at .*segments.cpp:[0-9]+: .*open");
}

}  // namespace
}  // namespace varve::test
