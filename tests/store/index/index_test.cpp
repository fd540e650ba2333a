#include "store/index/index.h"

#include <map>

#include "store/index/extent_table.h"
#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

/// The index alone, with a cache of a few pages.
class IndexTest : public PartsTest {
 protected:
  IndexTest() { make_all_ready(); }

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

  Verifier verifier{executor, media, report};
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

TEST_F(IndexTest, ATreeWithTwoWaysToOnePageIsDamage) {
  const Key low = key_in(IndexTable::head, OwnerId{1}, 1);
  const Key high = key_in(IndexTable::head, OwnerId{1}, 9);
  put(low, Blob(1));
  ASSERT_TRUE(executor.run(index.flush()));
  Blob block(kPageBytes);
  encode_page({.level = 1, .keys = {low, high}, .children = {{index.root()}, {index.root()}}},
              block);
  const DeviceOffset at = kGeometry.start_of(segments.open(Segment::Kind::pages).value());
  disk.poke(raw(at), block);

  Index forged(executor, media, verifier, segments, {at, checksum_of(block)}, 64 * kKiB);
  const auto change_both = [&](Transaction& transaction) {
    for (const Key& key : {low, high}) transaction.put(key, Blob(2));
  };
  const Result<> changed = executor.run(forged.run(change_both));
  ASSERT_FALSE(changed);
  EXPECT_EQ(changed.error().code, Errc::corrupt);
}

TEST(ExtentTableTest, LaterWritesCoverEarlierOnesToTheByte) {
  sim::Random random(3);
  ExtentTable table;
  std::vector<std::pair<std::uint64_t, std::uint64_t>> expected(600);
  for (std::uint64_t write = 1; write < 2000; ++write) {
    const Range range{random.below(500), random.skewed(100)};
    table.insert({.range = range,
                  .birth = Epoch{write},
                  .kind = Extent::Kind::data,
                  .chunk = {.logical_bytes = 128, .stored_bytes = 1}});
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
