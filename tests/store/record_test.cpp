// Damage to the headers and entries of records that recovery no longer reads.
#include "store/format/record.h"

#include <random>

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

/// Records of one flushed write each, in several segments.
class DamagedRecordTest : public StoreTest {
 protected:
  static constexpr std::size_t kWriteBytes = 12000;
  static constexpr std::uint64_t kWrites = 50;

  void SetUp() override {
    StoreTest::SetUp();
    for (std::uint64_t i = 0; i < kWrites; ++i) {
      write("disk", range(i).offset, noise(kWriteBytes, i));
      flush();
    }
    await_idle();
  }

  void TearDown() override {
    for (std::uint64_t i = 0; i < kWrites; ++i) {
      if (gone.contains(i)) continue;
      EXPECT_TRUE(same_bytes(read(shown, range(i)), noise(kWriteBytes, i))) << i;
    }
    StoreTest::TearDown();
    store.reset();
  }

  static Range range(std::uint64_t i) { return {i * kWindowBytes, kWriteBytes}; }
  std::uint64_t header_of(std::uint64_t i) {
    return find_on_disk(noise(kWriteBytes, i)) - sizeof(RecordHeader);
  }
  void trim(std::uint64_t i) {
    zero("disk", range(i));
    gone.insert(i);
  }
  void attach_mirror() {
    must(store->attach_mirror(std::make_unique<sim::SimDevice>(executor, mirror)));
  }
  std::uint64_t found() { return must(store->check({})).damage_found; }
  void expect_scrub_repairs(std::uint64_t count) {
    EXPECT_EQ(found(), count);
    const CheckReport report = must(store->check({.repair = true}));
    EXPECT_EQ(report.damage_found, count);
    EXPECT_EQ(report.damage_repaired, count);
    EXPECT_EQ(found(), 0U);
  }
  static std::string block_of(const sim::SimDisk& copy, std::uint64_t at) {
    std::string block(kBlockBytes, '\0');
    copy.peek(round_down(at, kBlockBytes), std::as_writable_bytes(std::span(block)));
    return block;
  }

  sim::SimDisk mirror{{.name = "mirror", .size_bytes = 64 * kMiB}};
  std::set<std::uint64_t> gone;
  std::string shown = "disk";
};

TEST_F(DamagedRecordTest, CheckNamesEveryHeaderAndEveryListOfEntries) {
  for (std::uint64_t i = 0; i < kWrites; i += 7) {
    const std::uint64_t header = header_of(i);
    for (const std::uint64_t at : {header + i, header + sizeof(RecordHeader) + kWriteBytes + 2}) {
      disk.flip_bit(at, 0);
      const CheckReport report = must(store->check({}));
      ASSERT_EQ(report.damage.size(), 1U) << at;
      EXPECT_NE(report.damage[0].what.find(fmt::format("record at byte {} ", header)),
                std::string::npos);
      EXPECT_EQ(report.damage[0].volume, "");
      disk.flip_bit(at, 0);
    }
  }
}

TEST_F(DamagedRecordTest, CheckSeesRecordsBehindTheLastLiveChunk) {
  for (std::uint64_t i = 1; i < kWrites; ++i) trim(i);
  await_idle();
  disk.flip_bit(header_of(5), 0);
  expect_scrub_repairs(1);
}

TEST_F(DamagedRecordTest, ScrubMovesWhatNoSoundRecordNames) {
  commit();
  for (std::uint64_t i = 0; i < kWrites; i += 2) write("disk", range(i).offset + 100, "later");
  commit();
  must(store->rollback("disk", Epoch{1}, false));
  const std::uint64_t bytes = data_bytes();
  for (const std::uint64_t i : {3U, 4U, 5U}) disk.flip_bit(header_of(i), 0);
  expect_scrub_repairs(1);
  EXPECT_EQ(data_bytes(), bytes);
  crash();
  ASSERT_TRUE(open());
  shown = "disk@1";
}

TEST_F(DamagedRecordTest, ScrubMovesAnIntentLogOutOfTheLogsOwnSegment) {
  const std::string ahead = noise(kWriteBytes, kWrites);
  write("disk+5", 0, ahead);
  await_idle();
  disk.flip_bit(header_of(kWrites), 0);
  expect_scrub_repairs(1);
  write("disk+5", kWriteBytes, "after");
  flush();
  crash();
  ASSERT_TRUE(open());
  EXPECT_TRUE(same_bytes(read("disk+5", {0, kWriteBytes + 5}), ahead + "after"));
}

TEST_F(DamagedRecordTest, LostBlockPinsItsSegmentOnlyUntilTheLostRangeIsTrimmed) {
  const std::uint64_t next_header = header_of(4);
  disk.make_unreadable(header_of(3));
  disk.flip_bit(next_header, 0);
  const CheckReport report = must(store->check({.repair = true}));
  EXPECT_EQ(report.damage_found, 2U);
  EXPECT_EQ(report.damage_repaired, 0U);
  trim(3);
  EXPECT_EQ(found(), 0U);
}

TEST_F(DamagedRecordTest, ScrubHealsEitherCopyInPlace) {
  attach_mirror();
  const std::uint64_t header = header_of(3);
  const std::uint64_t entries = header_of(40) + sizeof(RecordHeader) + kWriteBytes;
  disk.flip_bit(header, 0);
  mirror.flip_bit(entries, 0);
  expect_scrub_repairs(2);
  EXPECT_EQ(store->info().cleaned_segments, 0U);
  for (const std::uint64_t at : {header, entries}) {
    EXPECT_TRUE(same_bytes(block_of(disk, at), block_of(mirror, at)));
  }
}

TEST_F(DamagedRecordTest, ScrubRepairsARecordThatBothCopiesLost) {
  attach_mirror();
  const std::uint64_t header = header_of(3);
  for (sim::SimDisk* copy : {&disk, &mirror}) copy->flip_bit(header, 0);
  expect_scrub_repairs(2);
}

TEST_F(DamagedRecordTest, CleanerEmptiesTheSegmentByItself) {
  for (std::uint64_t i = 6; i < kWrites; ++i) trim(i);
  close();
  for (const std::uint64_t i : {3U, 4U, 5U}) disk.flip_bit(header_of(i), 0);
  const auto log = std::make_shared<std::string>();
  ASSERT_TRUE(open({.report = [log](Severity, const std::string& line) { *log += line; }}));
  ASSERT_EQ(found(), 1U);

  must(store->create({"hot", 32 * kMiB, "", {kCompress, {Compression::none}}}));
  std::mt19937_64 chance(1);
  const std::string hot = noise(64 * kKiB, kWrites);
  for (int i = 0; i < 2000; ++i) write("hot", chance() % 512 * hot.size(), hot);
  EXPECT_EQ(found(), 0U);
  EXPECT_NE(log->find("searches the index"), std::string::npos) << *log;
  EXPECT_EQ(log->find("from emptying"), std::string::npos) << *log;
}

}  // namespace
}  // namespace varve::test
