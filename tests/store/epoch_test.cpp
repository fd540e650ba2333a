#include "iouring/task_group.h"
#include "store/api/limits.h"
#include "store/epoch/catalog.h"
#include "store/epoch/rules.h"
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

using IntentLogTest = StoreTest;
using SnapshotTest = StoreTest;
using CostTest = StoreTest;

TEST_F(SnapshotTest, ARefusalWaitsUntilItsCauseIsDurable) {
  TaskGroup removal(executor);
  removal.spawn(store->remove("disk", false));
  EXPECT_EQ(executor.run(store->commit("disk", {})).error().code, Errc::not_found);
  disk.cut_power(executor.chance());
  executor.run(removal.join());
  EXPECT_TRUE(removal.outcome());
  crash();
  ASSERT_TRUE(open());
  EXPECT_TRUE(store->volumes().empty());
}

TEST(CatalogTest, ACloneWhoseOriginIsNoSnapshotIsDamage) {
  using Kind = Command::Kind;
  Catalog catalog;
  apply_command(catalog, {.kind = Kind::create,
                          .shard = ShardId{1},
                          .volume = VolumeId{1},
                          .name = "a",
                          .shard_name = "a"});
  apply_command(catalog, {.kind = Kind::commit, .shard = ShardId{1}, .epoch = Epoch{2}});
  apply_command(catalog, {.kind = Kind::create,
                          .shard = ShardId{2},
                          .volume = VolumeId{2},
                          .name = "b",
                          .shard_name = "b"});
  for (const std::uint64_t epoch : {0U, 1U, 2U, 3U}) {
    catalog.volumes.at(VolumeId{2}).origin = Origin{VolumeId{1}, Epoch{epoch}};
    Catalog decoded;
    EXPECT_EQ(decode_catalog(encode_catalog(catalog), decoded).has_value(), epoch == 2) << epoch;
  }
}

TEST_F(IntentLogTest, PartialWriteMergesWithLaterChangeBeneathIt) {
  write("disk", 0, "aaaaaaaa");
  write("disk+3", 2, "FF");
  await_idle();
  write("disk", 0, "bbbbbbbb");
  EXPECT_EQ(read("disk+3", {0, 8}), "bbFFbbbb");
  commit({.epoch = Epoch{3}});
  await_idle();
  EXPECT_EQ(read("disk@3", {0, 8}), "bbFFbbbb");
}

TEST_F(IntentLogTest, FlatteningDoesNotCoverANewerDirectWrite) {
  write("disk+2", 0, noise(8 * kMiB, 1));
  zero("disk+2", {8 * kMiB, 8 * kMiB});
  await_idle();
  commit();
  write("disk", 7 * kMiB, "newer");
  write("disk", 15 * kMiB, "newer");
  await_idle();
  EXPECT_EQ(read("disk", {7 * kMiB, 5}), "newer");
  EXPECT_EQ(read("disk", {15 * kMiB, 5}), "newer");
}

TEST_F(IntentLogTest, SnapshotHoldsNothingOfFutureLogs) {
  write("disk+5", 0, noise(kMiB, 1));
  commit();
  must(store->abort("disk", Epoch{5}, false));
  EXPECT_EQ(data_bytes(), 0U);
}

TEST_F(IntentLogTest, OneLogTooManyIsRefused) {
  for (std::size_t i = 0; i < kMaxIntentLogs; ++i) write(fmt::format("disk+{}", i + 2), 0, "x");
  const auto refused = store->attach(parse_export_name("disk+1000").value());
  ASSERT_FALSE(refused);
  EXPECT_NE(refused.error().message.find("limit"), std::string::npos);
}

TEST_F(SnapshotTest, DroppingFreesWhatItsUniqueBytesPromised) {
  write("disk", 0, noise(2 * kMiB, 1));
  commit();
  write("disk", kMiB, noise(2 * kMiB, 2));
  commit();
  write("disk", 0, noise(3 * kMiB, 3));
  commit();
  const std::uint64_t before = data_bytes();
  const std::uint64_t promised = must(store->usage("disk")).snapshots.at(1).unique_bytes;
  drop("disk@2");
  EXPECT_GE(promised, 2 * kMiB);
  EXPECT_EQ(before - data_bytes(), promised);
  EXPECT_TRUE(same_bytes(read("disk@1", {0, 2 * kMiB}), noise(2 * kMiB, 1)));
}

TEST_F(SnapshotTest, RollbackSharesChunksAndOutlivesItsSource) {
  write("disk", 0, noise(2 * kMiB, 1));
  commit();
  write("disk", 1000, noise(kMiB, 2));
  commit();
  const std::uint64_t before = data_bytes();
  must(store->rollback("disk", Epoch{1}, false));
  EXPECT_EQ(data_bytes(), before);
  commit();
  must(store->slip("disk", Epoch{3}));
  EXPECT_LT(data_bytes(), 2 * kMiB + 16 * kKiB);
  EXPECT_TRUE(same_bytes(read("disk", {0, 2 * kMiB}), noise(2 * kMiB, 1)));
}

TEST_F(SnapshotTest, DroppedSnapshotStaysUntilItsReaderLetsGo) {
  write("disk", 0, noise(kMiB, 1));
  commit();
  zero("disk", {0, kMiB});
  commit();
  std::unique_ptr<Disk> reader = attach("disk@1");
  drop("disk@1");
  EXPECT_GE(data_bytes(), kMiB);
  reader.reset();
  EXPECT_EQ(data_bytes(), 0U);
}

TEST_F(SnapshotTest, WindowOfSingleBytesSpansManyIndexPages) {
  std::string expected = zeroes(8192);
  const std::unique_ptr<Disk> live = attach("disk");
  for (std::size_t i = 0; i < expected.size(); i += 2) {
    expected[i] = static_cast<char>('a' + (i % 26));
    must(live->write(i, std::as_bytes(std::span(&expected[i], 1))));
  }
  commit();
  write("disk", 0, noise(8192, 1));
  await_idle();
  EXPECT_TRUE(same_bytes(read("disk@1", {0, 8192}), expected));
}

TEST_F(SnapshotTest, DiffIgnoresWhatAnOriginHoldsPastAShrunkenClonesEnd) {
  write("disk", 0, noise(16 * kKiB, 1));
  commit();
  must(store->clone(parse_export_name("disk@1").value(), "twin", ""));
  must(store->resize("twin", 4096, true));
  must(store->abort("twin", std::nullopt, false));
  must(store->commit("twin", {}));
  must(store->resize("twin", 16 * kKiB, false));
  const std::unique_ptr<Disk> twin = attach("twin");
  EXPECT_TRUE(
      must(twin->changes(twin->hold_snapshot("1").value(), {0, 16 * kKiB}, 9)).runs.empty());
}

TEST_F(CostTest, CommitCloneAndAbortEachTakeOneWriteAndOneSync) {
  write("disk", 0, noise(8 * kMiB, 1));
  const auto expect_one_of_each = [&](const auto& command) {
    await_idle();
    const sim::IoCounters before = disk.counters;
    command();
    EXPECT_EQ(disk.counters.writes - before.writes, 1U);
    EXPECT_EQ(disk.counters.syncs - before.syncs, 1U);
  };
  expect_one_of_each([&] { commit(); });
  expect_one_of_each([&] { must(store->clone(parse_export_name("disk@1").value(), "twin", "")); });
  write("disk", 0, noise(8 * kMiB, 2));
  expect_one_of_each([&] { must(store->abort("disk", std::nullopt, false)); });
}

TEST_F(CostTest, ZeroingAnExabyteIsQuickInStagingAndInALog) {
  must(store->resize("disk", kMaxVolumeBytes, false));
  write("disk", kMaxVolumeBytes - 3, "end");
  commit();
  zero("disk+4", {1, kMaxVolumeBytes - 2});
  await_idle();
  commit({.epoch = Epoch{4}});
  await_idle();
  EXPECT_EQ(read("disk", {kMaxVolumeBytes - 3, 3}), zeroes(2) + "d");
  EXPECT_LT(store->info().index_bytes, 64 * kKiB);
}

TEST_F(CostTest, IdleStoreLeavesTheDiskAlone) {
  write("disk", 0, noise(kMiB, 1));
  executor.run(executor.sleep(std::chrono::seconds(10)));
  const sim::IoCounters before = disk.counters;
  executor.run(executor.sleep(std::chrono::hours(1)));
  EXPECT_EQ(disk.counters.writes, before.writes);
  EXPECT_EQ(disk.counters.syncs, before.syncs);
}

}  // namespace
}  // namespace varve::test
