// Space comes back: from overwrites, from trims and from dropped snapshots.

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

using SpaceTest = SystemTest;

TEST_F(SpaceTest, AVolumeOfSixtyPercentIsOverwrittenTenTimes) {
  constexpr std::uint64_t kVolumeBytes = 154 * kMiB;
  serve(256 * kMiB, kVolumeBytes);
  fio("--rw=write --bs=1M --iodepth=4 --refill_buffers");
  // Without a map of blocks done, the writes are uniform and no segment empties by itself.
  fio("--rw=randwrite --bs=4k --iodepth=32 --refill_buffers --norandommap --io_size=" +
      std::to_string(9 * kVolumeBytes));
  fio("--rw=randwrite --bs=4k --iodepth=32 --verify=crc32c --end_fsync=1");
  EXPECT_GE(store_figure("used_bytes"), kVolumeBytes) << "the data was not incompressible";
  command("check");
}

TEST_F(SpaceTest, DroppingASnapshotGivesItsSpaceBack) {
  constexpr std::uint64_t kVolumeBytes = 80 * kMiB;
  serve(256 * kMiB, kVolumeBytes);
  NbdClient client = connect();
  client.write(0, noise(kVolumeBytes, 1));
  const std::string old = commit();
  const std::string kept = noise(kVolumeBytes, 2);
  client.write(0, kept);
  const std::string newest = commit();
  EXPECT_GE(store_figure("used_bytes"), 2 * kVolumeBytes);

  command("drop", {old});
  EXPECT_TRUE(eventually([&] { return store_figure("used_bytes") < kVolumeBytes * 11 / 10; }));
  // Three versions of the volume would not fit.
  client.write(0, noise(kVolumeBytes, 3));
  EXPECT_TRUE(same_bytes(connect(newest).read_all(), kept));
}

TEST_F(SpaceTest, ZeroesAndTrimmedRangesTakeNoSpace) {
  serve(64 * kMiB, kGiB);
  NbdClient client = connect();
  client.write(0, zeroes(128 * kMiB));
  client.write(512 * kMiB, noise(16 * kMiB, 1));
  client.trim(512 * kMiB, 16 * kMiB);
  commit();
  EXPECT_TRUE(eventually([&] { return store_figure("used_bytes") < 2 * kMiB; }));
}

TEST_F(SpaceTest, AnEightGiBStoreHoldsEightyFivePercent) {
  constexpr std::uint64_t kStoreBytes = 8 * kGiB;
  constexpr std::uint64_t kVolumeBytes = (kStoreBytes * 85 / 100 / kMiB + 1) * kMiB;
  serve(kStoreBytes, kVolumeBytes);
  fio("--rw=write --bs=1M --iodepth=8 --end_fsync=1 --verify=crc32c --do_verify=0");
  kill_and_restart();
  EXPECT_GE(store_figure("used_bytes"), kVolumeBytes);
  // Every 16th MiB, from end to end.
  fio("--rw=read:15M --bs=1M --iodepth=8 --verify=crc32c --io_size=" +
      std::to_string(kVolumeBytes / 16));
}

}  // namespace
}  // namespace varve::test
