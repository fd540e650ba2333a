#include "store/index/index.h"

#include <gtest/gtest.h>

#include <map>

#include "store/index/extent_table.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::test {
namespace {

/// The index alone, with a cache of a few pages, over a disk that holds nothing else.
class IndexTest : public ::testing::Test {
 protected:
  static constexpr Geometry kGeometry{256 * kMiB, kMinSegmentBytes};

  void SetUp() override {
    media.allow_writes();
    for (std::uint32_t i = 0; i < kGeometry.segment_count(); ++i) {
      if (kGeometry.holds_superblock(SegmentId{i})) continue;
      segments.begin_preparing(SegmentId{i});
      segments.end_preparing(SegmentId{i}, Segment::kNeverWritten);
    }
  }

  void put(const Key& key, const Blob& value) {
    const auto attempt = [&](Transaction& transaction) { transaction.put(key, value); };
    ASSERT_TRUE(executor.run(index.run(attempt)));
    ASSERT_TRUE(executor.run(index.throttle()));
    if (value.empty()) {
      model.erase(key);
    } else {
      model[key] = value;
    }
  }

  void expect_model(Index& reader) {
    std::map<Key, Blob> rows;
    ASSERT_TRUE(executor.run(reader.for_each_row(whole(IndexTable::head), [&](const Row& row) {
      rows[row.key] = row.value;
      return Result<>();
    })));
    EXPECT_TRUE(rows == model);
  }

  static void ignore(Severity /*severity*/, const std::string& /*text*/) {}

  sim::SimExecutor executor{1};
  sim::SimDisk disk{{.size_bytes = kGeometry.size_bytes}};
  Media media{executor,
              {.superblock = {.geometry = kGeometry},
               .halves = {{.device = std::make_shared<sim::SimDevice>(executor, disk)}}},
              ignore};
  Verifier verifier{executor, media, ignore};
  Segments segments{executor, kGeometry};
  Index index{executor, media, verifier, segments, {}, 64 * kKiB};
  std::map<Key, Blob> model;
};

TEST_F(IndexTest, RowsOfAnySizeSurviveEvictionAndRewriting) {
  sim::Random random(7);
  for (int i = 0; i < 6000; ++i) {
    Blob value(i > 3000 && random.percent(40) ? 0 : random.skewed(5000));
    random.fill(value);
    put(key_in(IndexTable::head, OwnerId{random.between(1, 3)}, random.below(900)), value);
  }
  expect_model(index);
  ASSERT_TRUE(executor.run(index.flush()));
  Index reopened(executor, media, verifier, segments, index.root(), 64 * kKiB);
  expect_model(reopened);
}

TEST_F(IndexTest, AKeyThatDoesNotFitItsTableIsDamage) {
  for (const Key& key :
       {key_in(IndexTable::head, OwnerId{1}, 5, 1), key_in(IndexTable::history, OwnerId{1}, 5, 0),
        key_in(IndexTable::history, OwnerId{1}, 5, kMaxField),
        key_in(IndexTable::dead, OwnerId{1}, 5, kMaxField),
        key_in(IndexTable::zeroed, OwnerId{1}, kMaxField)}) {
    put(key, Blob(1));
    ASSERT_TRUE(executor.run(index.flush()));
    Index reopened(executor, media, verifier, segments, index.root(), 64 * kKiB);
    const Result<> read = executor.run(reopened.prefetch({&key, 1}));
    ASSERT_FALSE(read);
    EXPECT_EQ(read.error().code, Errc::corrupt);
    put(key, {});
  }
}

TEST_F(IndexTest, RemovingRowsGivesTheirPagesBack) {
  for (std::uint64_t i = 0; i < 3000; ++i) put(key_in(IndexTable::head, OwnerId{1}, i), Blob(300));
  ASSERT_TRUE(executor.run(index.flush()));
  EXPECT_GT(segments.live_bytes(Segment::Kind::pages), 2 * 3000 * 300U);
  for (std::uint64_t i = 1; i < 3000; ++i) put(key_in(IndexTable::head, OwnerId{1}, i), {});
  ASSERT_TRUE(executor.run(index.flush()));
  EXPECT_LE(segments.live_bytes(Segment::Kind::pages), 3 * 2 * kPageBytes);
  expect_model(index);
}

TEST_F(IndexTest, ReleasedSegmentWaitsForReadsInFlight) {
  const SegmentId id = segments.open(Segment::Kind::chunks).value();
  segments.close(id);
  std::optional<Segments::ReadGuard> earlier(segments);
  segments.release(segments.retire_empty());
  const Segments::ReadGuard later(segments);
  EXPECT_EQ(segments[id].state, Segment::State::retiring);
  earlier.reset();
  EXPECT_EQ(segments[id].state, Segment::State::ready);
}

TEST(ExtentTableTest, LaterWritesCoverEarlierOnesToTheByte) {
  sim::Random random(3);
  ExtentTable table;
  std::vector<std::pair<std::uint64_t, std::uint64_t>> expected(600);
  for (std::uint64_t write = 1; write < 2000; ++write) {
    const Range range{random.below(500), random.skewed(100)};
    table.insert({.range = range, .birth = Epoch{write}, .kind = Extent::Kind::data});
    for (std::uint64_t i = 0; i < range.length; ++i) expected[range.offset + i] = {write, i};

    decltype(expected) found(expected.size());
    for (const Extent& extent : table.slice({0, expected.size()})) {
      for (std::uint64_t i = 0; i < extent.range.length; ++i) {
        found[extent.range.offset + i] = {raw(extent.birth), extent.skip + i};
      }
    }
    ASSERT_EQ(found, expected) << "after write " << write;
  }
}

TEST(ExtentTest, ChargesOfAnySplitAddUpToTheWhole) {
  const Extent whole{.range = {0, 16384},
                     .kind = Extent::Kind::data,
                     .chunk = {.logical_bytes = 16384, .stored_bytes = 7001}};
  for (std::uint64_t cut = 1; cut < 16384; cut += 37) {
    ASSERT_EQ(whole.slice({0, cut}).charge() + whole.slice({cut, 16384}).charge(), whole.charge());
  }
}

}  // namespace
}  // namespace varve::test
