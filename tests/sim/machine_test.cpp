// The simulated machine must be as cruel as it claims, or the scenarios prove nothing.
#include <gtest/gtest.h>

#include <algorithm>
#include <set>

#include "iouring/task_group.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::sim {
namespace {

constexpr std::uint64_t kSeedsPerTest = 200;

enum class Found : std::uint8_t { old_data, new_data, garbage };

struct Bench {
  explicit Bench(std::uint64_t seed, bool thin = false)
      : executor(seed), disk({.size_bytes = kMiB, .thin = thin}), device(executor, disk) {
    std::ranges::fill(block.bytes(), std::byte{7});
  }

  Result<std::size_t> write(std::uint64_t offset) {
    return executor.run(device.write(offset, block.bytes()));
  }

  [[nodiscard]] Found sector_at(std::uint64_t offset) const {
    std::array<std::byte, 512> sector{};
    disk.peek(offset, sector);
    if (std::ranges::count(sector, std::byte{0}) == 512) return Found::old_data;
    return std::ranges::count(sector, std::byte{7}) == 512 ? Found::new_data : Found::garbage;
  }

  void inject(Fault fault) {
    disk.on_issue = [fault](const Io&) { return fault; };
  }

  SimExecutor executor;
  SimDisk disk;
  SimDevice device;
  Buffer block{kBlockBytes};
};

Task<> write_block(Bench& bench, std::uint64_t offset) {
  const Result<std::size_t> written = co_await bench.device.write(offset, bench.block.bytes());
  EXPECT_TRUE(written);
}

Task<> write_beside_sync(Bench& bench) {
  TaskGroup group(bench.executor);
  group.spawn(write_block(bench, 0));
  group.spawn(bench.device.sync());
  co_await group.join();
}

Task<> wait_for_nobody(Executor& executor) {
  Signal never(executor);
  co_await never.wait();
}

TEST(SimDiskTest, PowerCutKeepsWhatIsSyncedAndTearsTheRestBySector) {
  std::set<std::pair<Found, Found>> neighbours;
  for (std::uint64_t seed = 0; seed < kSeedsPerTest; ++seed) {
    Bench bench(seed);
    ASSERT_TRUE(bench.write(0));
    ASSERT_TRUE(bench.executor.run(bench.device.sync()));
    ASSERT_TRUE(bench.write(kBlockBytes));
    bench.disk.cut_power(bench.executor.chance());
    EXPECT_EQ(bench.sector_at(0), Found::new_data);
    for (std::uint64_t at = kBlockBytes; at < 2 * kBlockBytes; at += 1024) {
      neighbours.emplace(bench.sector_at(at), bench.sector_at(at + 512));
    }
    EXPECT_FALSE(bench.write(0));
  }
  EXPECT_EQ(neighbours.size(), 9U);
}

TEST(SimDiskTest, SyncDoesNotCoverAWriteThatWasInFlight) {
  std::set<Found> found;
  for (std::uint64_t seed = 0; seed < kSeedsPerTest; ++seed) {
    Bench bench(seed);
    bench.executor.run(write_beside_sync(bench));
    bench.disk.cut_power(bench.executor.chance());
    found.insert(bench.sector_at(0));
  }
  EXPECT_EQ(found.size(), 3U);
}

TEST(SimDiskTest, WriteThroughCoversOnlyItself) {
  std::set<Found> found;
  for (std::uint64_t seed = 0; seed < kSeedsPerTest; ++seed) {
    Bench bench(seed);
    ASSERT_TRUE(bench.write(0));
    ASSERT_TRUE(bench.executor.run(bench.device.write_through(kBlockBytes, bench.block.bytes())));
    bench.disk.cut_power(bench.executor.chance());
    EXPECT_EQ(bench.sector_at(kBlockBytes), Found::new_data);
    found.insert(bench.sector_at(0));
  }
  EXPECT_EQ(found.size(), 3U);
}

TEST(SimDiskTest, KillKeepsTheCacheForALaterCutToLose) {
  std::set<Found> found;
  for (std::uint64_t seed = 0; seed < kSeedsPerTest; ++seed) {
    Bench bench(seed);
    ASSERT_TRUE(bench.write(0));
    bench.disk.kill_process(bench.executor.chance());
    EXPECT_EQ(bench.sector_at(0), Found::new_data);
    bench.disk.cut_power(bench.executor.chance());
    found.insert(bench.sector_at(0));
  }
  EXPECT_TRUE(found.contains(Found::old_data));
}

TEST(SimDiskTest, SecondSyncDoesNotMakeUpForOneThatFailed) {
  std::set<Found> found;
  for (std::uint64_t seed = 0; seed < kSeedsPerTest; ++seed) {
    Bench bench(seed);
    ASSERT_TRUE(bench.write(0));
    bench.inject(Fault::error);
    EXPECT_FALSE(bench.executor.run(bench.device.sync()));
    bench.inject(Fault::none);
    EXPECT_TRUE(bench.executor.run(bench.device.sync()));
    bench.disk.cut_power(bench.executor.chance());
    found.insert(bench.sector_at(0));
  }
  EXPECT_TRUE(found.contains(Found::old_data));
}

TEST(SimDiskTest, SilentFaultsReportSuccess) {
  Bench bench(1);
  bench.inject(Fault::lost);
  EXPECT_TRUE(bench.write(0));
  EXPECT_TRUE(bench.disk.written_blocks().empty());

  bench.inject(Fault::flipped);
  EXPECT_TRUE(bench.write(0));
  const Buffer stored(kBlockBytes);
  bench.disk.peek(0, stored.bytes());
  EXPECT_EQ(std::ranges::count(stored.bytes(), std::byte{7}), 4095);

  bench.inject(Fault::misdirected);
  EXPECT_TRUE(bench.write(kBlockBytes));
  bench.disk.peek(0, stored.bytes());
  EXPECT_EQ(std::ranges::count(stored.bytes(), std::byte{7}), 4096);
  EXPECT_EQ(bench.sector_at(kBlockBytes), Found::old_data);
}

TEST(SimDiskTest, ThinDiskRunsOutOfHostSpaceExceptWhereReserved) {
  Bench bench(1, true);
  bench.disk.host_free_bytes = kBlockBytes;
  ASSERT_TRUE(bench.executor.run(bench.device.reserve(0, kBlockBytes)));
  EXPECT_EQ(bench.write(kBlockBytes).error().code, Errc::no_space);
  EXPECT_TRUE(bench.write(0));
  ASSERT_TRUE(bench.executor.run(bench.device.discard(0, kBlockBytes)));
  EXPECT_TRUE(bench.write(kBlockBytes));
}

TEST(SimMachineDeathTest, MisalignedWriteHalts) {
  Bench bench(5);
  EXPECT_DEATH(std::ignore = bench.write(512), "seed 5 halted: misaligned");
}

TEST(SimMachineDeathTest, DeadlockNamesTheSeed) {
  SimExecutor executor(42);
  EXPECT_DEATH(executor.run(wait_for_nobody(executor)), "seed 42 halted: deadlock");
}

}  // namespace
}  // namespace varve::sim
