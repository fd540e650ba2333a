#include <random>

#include "store/api/limits.h"
#include "store/format/superblock.h"
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

/// Four flushed records of one write each, and then a crash.
class DamagedLogTest : public StoreTest {
 protected:
  static constexpr std::size_t kWriteBytes = 6000;

  void SetUp() override {
    StoreTest::SetUp();
    await_idle();
    for (std::uint64_t i = 0; i < 4; ++i) {
      write("disk", range(i).offset, noise(kWriteBytes, i));
      flush();
    }
    crash();
  }

  static Range range(std::uint64_t i) { return {i * kMiB, kWriteBytes}; }
  void damage_chunk(std::uint64_t i) { disk.flip_bit(find_on_disk(noise(kWriteBytes, i)) + 99, 0); }
  void damage_header(std::uint64_t i) {
    disk.flip_bit(find_on_disk(noise(kWriteBytes, i)) - 40, 0);
  }
  bool is_intact(std::uint64_t i) { return read("disk", range(i)) == noise(kWriteBytes, i); }
};

TEST_F(DamagedLogTest, BadChunkInMidLogHurtsOnlyItsRange) {
  stays_sound = false;
  damage_chunk(1);
  ASSERT_TRUE(open());
  EXPECT_TRUE(is_intact(0) && is_intact(2) && is_intact(3));
  EXPECT_EQ(try_read("disk", range(1)).error().code, Errc::corrupt);
  const CheckReport report = must(store->check({}));
  ASSERT_EQ(report.damage.size(), 1U);
  EXPECT_EQ(report.damage[0].volume, "disk");
  EXPECT_EQ(report.damage[0].range, range(1));
}

TEST_F(DamagedLogTest, BadHeaderIsMadeGoodByTheNextRecord) {
  damage_header(1);
  ASSERT_TRUE(open());
  EXPECT_TRUE(is_intact(0) && is_intact(1) && is_intact(2) && is_intact(3));
  EXPECT_EQ(must(store->check({.repair = true})).damage_repaired, 1U);
}

TEST_F(DamagedLogTest, TwoBadHeadersInARowNeedTheOwnersConsent) {
  damage_header(1);
  damage_header(2);
  const Result<> started = open();
  ASSERT_FALSE(started);
  EXPECT_NE(started.error().message.find("--accept-log-loss"), std::string::npos);
  EXPECT_TRUE(is_intact(0));
  close();

  ASSERT_TRUE(open({.accept_log_loss = true}));
  EXPECT_TRUE(is_intact(0));
  EXPECT_TRUE(same_bytes(read("disk", range(3)), zeroes(kWriteBytes)));
}

TEST_F(DamagedLogTest, UnreadableTailIsNotTakenForATornOne) {
  disk.make_unreadable(find_on_disk(noise(kWriteBytes, 3)));
  stays_sound = false;
  ASSERT_FALSE(open());
  EXPECT_NE(store->info().failure.find("cannot be read"), std::string::npos);
}

TEST_F(DamagedLogTest, AbandonedTailDoesNotComeBack) {
  damage_chunk(3);
  ASSERT_TRUE(open());
  EXPECT_FALSE(is_intact(3));
  crash();
  damage_chunk(3);  // The same bit again, which repairs it.
  ASSERT_TRUE(open());
  EXPECT_FALSE(is_intact(3));
}

TEST_F(StoreTest, CleanerSaysOnceThatItMetDamage) {
  stays_sound = false;
  must(store->create({"hot", 32 * kMiB, "", {kCompress, {Compression::none}}}));
  const std::string cold = noise(32 * kKiB, 1);
  write("disk", 0, cold);
  close();
  disk.flip_bit(find_on_disk(cold) + 99, 0);
  const auto log = std::make_shared<std::vector<std::string>>();
  const auto keep = [log](Severity, const std::string& line) { log->push_back(line); };
  ASSERT_TRUE(open({.report = keep}));

  std::mt19937_64 chance(1);
  const std::string hot = noise(64 * kKiB, 2);
  for (int i = 0; i < 2000; ++i) write("hot", chance() % 512 * hot.size(), hot);
  const auto is_about_it = [](const std::string& line) {
    return line.starts_with("damage keeps the cleaner from emptying 1 of");
  };
  EXPECT_EQ(std::ranges::count_if(*log, is_about_it), 1);
  EXPECT_EQ(try_read("disk", {0, 512}).error().code, Errc::corrupt);
  EXPECT_TRUE(same_bytes(read("disk", {16 * kKiB, 16 * kKiB}), cold.substr(16 * kKiB)));
}

class SuperblockTest : public StoreTest {
 protected:
  /// Changes a byte of the first slot, and makes its checksum right again.
  void forge(std::size_t offset, std::uint8_t value) {
    const Buffer block(kBlockBytes);
    disk.peek(0, block.bytes());
    block.bytes()[offset] = std::byte{value};
    const Checksum checksum = checksum_of(block.bytes().subspan(16));
    std::memcpy(block.data() + 8, &checksum, sizeof checksum);
    disk.poke(0, block.bytes());
  }
};

TEST_F(SuperblockTest, LaterFormatIsRefused) {
  close();
  forge(16, kFormatVersion + 1);
  EXPECT_EQ(open().error().code, Errc::unsupported);
}

TEST_F(SuperblockTest, UnknownFeatureIsRefused) {
  close();
  forge(27, 0x80);
  EXPECT_EQ(open().error().code, Errc::unsupported);
}

TEST_F(SuperblockTest, StoreSurvivesTheLossOfItsFirstBlocks) {
  write("disk", 0, "kept");
  close();
  disk.poke(0, Buffer::zeroed(64 * kKiB).bytes());
  ASSERT_TRUE(open());
  EXPECT_EQ(read("disk", {0, 4}), "kept");
}

}  // namespace
}  // namespace varve::test
