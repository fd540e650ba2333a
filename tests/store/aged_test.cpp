// Stores that have been overwritten at random: the cleaner's logged moves, and tidying.
#include "store/format/record.h"
#include "store/media/half.h"
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

class AgedStoreTest : public StoreTest {
 protected:
  void fill(std::uint64_t bytes) {
    must(store->create({.name = "aged", .size_bytes = bytes}));
    contents = noise(bytes, 1);
    write("aged", 0, contents);
  }

  void overwrite(std::uint64_t blocks) {
    const std::unique_ptr<Disk> aged = attach("aged");
    for (; blocks > 0; --blocks) {
      const std::uint64_t at = executor.chance().below(contents.size() / kBlockBytes) * kBlockBytes;
      const std::string block = noise(kBlockBytes, ++writes_);
      contents.replace(at, kBlockBytes, block);
      must(aged->write(at, std::as_bytes(std::span(block))));
    }
  }

  void rest() { executor.run(executor.sleep(std::chrono::minutes(1))); }

  /// The device's reads for a scan that finds nothing in the cache.
  std::uint64_t reads_of_scan(std::string_view name = "aged") {
    close();
    EXPECT_TRUE(open());
    disk.counters = {};
    EXPECT_TRUE(same_bytes(read(name, {0, contents.size()}), contents));
    return disk.counters.reads;
  }

  std::string contents;

 private:
  std::uint64_t writes_ = 1;
};

/// Crashes once the cleaner has logged several passes that no checkpoint holds.
class LoggedMovesTest : public AgedStoreTest {
 protected:
  void SetUp() override {
    AgedStoreTest::SetUp();
    fill(44 * kMiB);
    await_idle();
    for (int rounds = 0; records.size() < 4; ++rounds) {
      ASSERT_LT(rounds, 200);
      overwrite(100);
      find_moves_to_replay();
    }
    must(store->flush("aged", std::nullopt));
    crash();
  }

  void find_moves_to_replay() {
    sim::SimDevice device(executor, disk);
    const Sequence saved =
        executor.run(scan_superblocks(device)).newest.value().checkpoint.log.last;
    records.clear();
    for (const std::uint64_t at : disk.written_blocks()) {
      RecordHeader header;
      disk.peek(at, std::as_writable_bytes(std::span(&header, 1)));
      if (header.magic != kRecordMagic || header.stream != Stream::log || header.sequence <= saved)
        continue;
      const Buffer bytes(header.record_bytes());
      disk.peek(at, bytes.bytes());
      const std::optional<Record> record = decode_record(header, bytes.bytes());
      if (record && std::holds_alternative<Move>(record->entries.back())) {
        records[header.sequence] = at;
      }
    }
  }

  std::map<Sequence, std::uint64_t> records;
};

TEST_F(LoggedMovesTest, RecoveryFindsTheMovedData) {
  ASSERT_TRUE(open());
  EXPECT_TRUE(same_bytes(read("aged", {0, contents.size()}), contents));
}

TEST_F(LoggedMovesTest, OneDamagedRecordLosesNoMove) {
  stays_sound = false;
  disk.flip_bit(records.begin()->second + 40, 0);
  ASSERT_TRUE(open());
  EXPECT_TRUE(same_bytes(read("aged", {0, contents.size()}), contents));
}

TEST_F(LoggedMovesTest, LostMovesAreNeverTakenForATornTail) {
  stays_sound = false;
  disk.flip_bit(records.begin()->second + 40, 0);
  disk.flip_bit(std::next(records.begin())->second + 40, 0);
  const Result<> started = open();
  ASSERT_FALSE(started);
  EXPECT_NE(started.error().message.find("--accept-log-loss"), std::string::npos);
}

class TidyingTest : public AgedStoreTest {
 protected:
  void SetUp() override {
    AgedStoreTest::SetUp();
    fill(8 * kMiB);
    fresh_reads = reads_of_scan();
    overwrite(6000);
    must(store->commit("aged", {}));
    await_idle();
    rest();
  }

  std::uint64_t fresh_reads = 0;
};

TEST_F(TidyingTest, WhatWasReadInOrderComesToLieInOrder) {
  EXPECT_GT(reads_of_scan(), 10 * fresh_reads);
  rest();
  EXPECT_LT(reads_of_scan(), 3 * fresh_reads);
}

TEST_F(TidyingTest, SmallChunksAreJoinedAndLaterWritesSplitThemAgain) {
  const std::uint64_t scattered_bytes = data_bytes();
  reads_of_scan();
  rest();
  await_idle();
  EXPECT_LT(data_bytes(),
            scattered_bytes - (contents.size() / kBlockBytes * kChunkOverheadBytes / 2));
  const std::string committed = contents;
  overwrite(30'000);
  reads_of_scan();
  EXPECT_TRUE(same_bytes(read("aged@1", {0, contents.size()}), committed));
}

TEST_F(TidyingTest, ScatteredReadsLeaveTheStoreAlone) {
  disk.counters = {};
  for (std::uint64_t at = contents.size(); at > 0; at -= kWindowBytes) {
    std::ignore = read("aged", {at - kWindowBytes, kWindowBytes});
  }
  rest();
  EXPECT_EQ(disk.counters.writes, 0);
}

TEST_F(TidyingTest, ANearlyFullStoreIsLeftAlone) {
  must(store->create({.name = "filler", .size_bytes = 64 * kMiB}));
  write("filler", 0, noise(store->info().free_bytes - (8 * kMiB), 0));
  reads_of_scan();
  rest();
  EXPECT_EQ(store->info().tidied_bytes, 0);
}

TEST_F(TidyingTest, AHostThatIsShortOfSpaceIsLeftAlone) {
  close();
  disk = sim::SimDisk({.size_bytes = 64 * kMiB, .thin = true});
  TidyingTest::SetUp();
  const std::uint64_t ample = std::exchange(disk.host_free_bytes, contents.size());
  reads_of_scan();
  rest();
  EXPECT_EQ(store->info().tidied_bytes, 0);
  disk.host_free_bytes = ample;
  reads_of_scan();
  rest();
  EXPECT_GT(store->info().tidied_bytes, 0);
}

TEST_F(TidyingTest, ItComesToRestThoughTheScansGoOn) {
  reads_of_scan();
  rest();
  EXPECT_GT(disk.counters.bytes_written, contents.size() / 2);
  reads_of_scan();
  rest();
  EXPECT_EQ(disk.counters.writes, 0);
}

TEST_F(TidyingTest, SnapshotsStaySharedAndNoDiffShowsIt) {
  const std::uint64_t bytes = data_bytes();
  reads_of_scan();
  rest();
  EXPECT_LE(data_bytes(), bytes + (bytes / 100));
  EXPECT_LT(reads_of_scan("aged@1"), 3 * fresh_reads);
  const std::unique_ptr<Disk> aged = attach("aged");
  EXPECT_TRUE(
      must(aged->changes(aged->hold_snapshot("1").value(), {0, contents.size()}, 9)).runs.empty());
}

}  // namespace
}  // namespace varve::test
