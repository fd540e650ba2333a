// A sparse store on a host that runs out of space.
#include <algorithm>

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

/// The parameter is how many milliseconds the host takes to reserve space.
class SlowHostTest : public StoreTest, public ::testing::WithParamInterface<int> {
 protected:
  static constexpr std::uint64_t kHostBytes = 64 * kMiB;

  void SetUp() override {
    disk = sim::SimDisk({.size_bytes = 256 * kMiB,
                         .thin = true,
                         .reserve_time = std::chrono::milliseconds(GetParam())});
    disk.host_free_bytes = kHostBytes;
    StoreTest::SetUp();
  }

  std::uint64_t written = 0;
  std::optional<std::uint64_t> warned_at;
};

TEST_P(SlowHostTest, WriterThatKeepsPaceIsWarnedEarly) {
  must(store->create({"big", 2 * kHostBytes}));
  close();
  const auto listen = [this](Severity severity, const std::string& line) {
    if (severity == Severity::warning && !warned_at) warned_at = written;
    EXPECT_EQ(line.find("grow it"), std::string::npos) << "growing the store would not help";
  };
  ASSERT_TRUE(open({.report = listen}));

  const std::string data = noise(256 * kKiB, 1);
  const std::unique_ptr<Disk> big = attach("big");
  while (executor.run(big->write(written, std::as_bytes(std::span(data))))) {
    written += data.size();
    executor.run(executor.sleep(std::chrono::milliseconds(10)));
  }
  EXPECT_GT(written, kHostBytes / 2);
  EXPECT_LE(warned_at.value_or(written) + (kHostBytes / 8), written);
}

INSTANTIATE_TEST_SUITE_P(, SlowHostTest, ::testing::Values(0, 25, 40, 1000));

using sim::HostKind;

/// Hosts that can refuse a write to reserved space. The volume starts with a snapshot.
class FullHostTest : public StoreTest, public ::testing::WithParamInterface<HostKind> {
 protected:
  static constexpr std::uint64_t kStepBytes = 64 * kKiB;
  static constexpr std::uint64_t kOldBytes = 4 * kMiB;
  static constexpr std::uint64_t kPlentyBytes = 64 * kMiB;

  void SetUp() override {
    disk = sim::SimDisk({.size_bytes = 64 * kMiB, .thin = true, .host = GetParam()});
    StoreTest::SetUp();
    write("disk", 0, noise(kOldBytes, 1));
    commit();
    await_idle();
  }

  [[nodiscard]] Result<> try_write(std::uint64_t offset, std::string_view data) {
    return executor.run(attach("disk")->write(offset, std::as_bytes(std::span(data))));
  }
  [[nodiscard]] Result<> try_flush() { return executor.run(store->flush("disk", std::nullopt)); }

  /// Writes to a second volume until that is refused, and returns how much.
  std::uint64_t fill() {
    if (!store->shard("big")) must(store->create({"big", kGiB}));
    const std::unique_ptr<Disk> big = attach("big");
    for (std::uint64_t at = 0;; at += kStepBytes) {
      const std::string data = noise(kStepBytes, at);
      const Result<> written = executor.run(big->write(at, std::as_bytes(std::span(data))));
      if (written) continue;
      EXPECT_EQ(written.error().code, Errc::no_space) << written.error().message;
      return at;
    }
  }

  void expect_the_filling(std::uint64_t bytes) {
    for (std::uint64_t at = 0; at < bytes; at += kStepBytes) {
      ASSERT_TRUE(same_bytes(read("big", {at, kStepBytes}), noise(kStepBytes, at))) << at;
    }
  }

  /// Another program takes whatever the host has, also what the store releases.
  void let_a_neighbour_take_all() {
    disk.share_blocks();
    disk.on_issue = [this](const sim::Io&) {
      disk.host_free_bytes = 0;
      return sim::Fault::none;
    };
  }

  void make_room() {
    disk.on_issue = nullptr;
    disk.host_free_bytes = kPlentyBytes;
    executor.run(executor.sleep(std::chrono::seconds(1)));
  }
};

TEST_P(FullHostTest, ScatteredTrimsLetWritingResume) {
  disk.host_free_bytes = 24 * kMiB;
  const std::uint64_t filled = fill();
  EXPECT_GT(filled, 16 * kMiB);
  flush();
  crash();
  ASSERT_TRUE(open());
  expect_the_filling(filled);

  for (std::uint64_t at = 0; at < filled; at += 4 * kStepBytes) zero("big", {at, 3 * kStepBytes});
  await_idle();
  write("disk", kOldBytes, noise(kOldBytes, 2));
  flush();
}

TEST_P(FullHostTest, CommandsWorkAfterASnapshotOfTheHost) {
  must(store->create({"big", kGiB}));
  disk.share_blocks();
  disk.host_free_bytes = 0;
  const std::uint64_t filled = fill();
  flush();
  expect_the_filling(filled);
  zero("disk", {0, kMiB});
  commit();
  drop("disk@1");
  must(store->remove("big", true));
  await_idle();

  make_room();
  write("disk", 0, noise(kOldBytes, 2));
  flush();
  EXPECT_EQ(store->info().failure, "");
}

TEST_P(FullHostTest, AFlushThatFindsNoRoomFailsAndALaterOneIsTrue) {
  let_a_neighbour_take_all();
  write("disk", kOldBytes, noise(kStepBytes, 2));
  const Result<> flushed = try_flush();
  ASSERT_FALSE(flushed);
  EXPECT_EQ(flushed.error().code, Errc::no_space);
  EXPECT_FALSE(try_flush());
  EXPECT_EQ(try_write(0, "refused").error().code, Errc::no_space);
  EXPECT_TRUE(same_bytes(read("disk", {kOldBytes, kStepBytes}), noise(kStepBytes, 2)));

  make_room();
  flush();
  crash();
  ASSERT_TRUE(open());
  EXPECT_TRUE(same_bytes(read("disk", {0, kOldBytes + kStepBytes}),
                         noise(kOldBytes, 1) + noise(kStepBytes, 2)));
}

TEST_P(FullHostTest, AStoreThatCannotStartIsReadAndStartsWhenThereIsRoom) {
  close();
  let_a_neighbour_take_all();
  ASSERT_TRUE(open());
  EXPECT_TRUE(same_bytes(read("disk@1", {0, kOldBytes}), noise(kOldBytes, 1)));
  EXPECT_FALSE(attach("disk")->is_read_only());
  EXPECT_EQ(try_write(0, "refused").error().code, Errc::no_space);
  close();

  ASSERT_TRUE(open());
  make_room();
  write("disk", 0, "goes on");
  flush();
}

TEST_P(FullHostTest, NothingFlushedIsLostWhereverTheHostFillsAndThePowerFails) {
  sim::Random& random = executor.chance();
  std::string flushed = noise(kStepBytes, 0);
  write("disk", kOldBytes, flushed);
  flush();
  for (std::uint64_t round = 1; round <= 40; ++round) {
    // Single requests are refused, and the power fails, at any point of records and checkpoints.
    std::uint64_t until_cut = random.between(1, 150);
    disk.share_blocks();
    disk.on_issue = [&](const sim::Io&) {
      disk.host_free_bytes = random.percent(30) ? random.below(4) * kKiB * 4 : kPlentyBytes;
      if (--until_cut == 0) disk.cut_power(random);
      return sim::Fault::none;
    };
    std::vector<std::string> allowed{flushed};
    while (store->info().failure.empty()) {
      const std::string data =
          noise(sim::kBlockBytes, random.next()) + flushed.substr(sim::kBlockBytes);
      allowed.push_back(data);
      if (try_write(kOldBytes, data) && try_flush()) allowed = {data};
      if (random.percent(30))
        std::ignore = executor.run(store->await_idle(std::chrono::seconds(1)));
    }
    EXPECT_NE(store->info().failure.find("power"), std::string::npos) << store->info().failure;
    crash();
    make_room();
    ASSERT_TRUE(open());
    flushed = read("disk", {kOldBytes, kStepBytes});
    ASSERT_TRUE(std::ranges::count(allowed, flushed) > 0) << "in round " << round;
  }
  EXPECT_TRUE(same_bytes(read("disk@1", {0, kOldBytes}), noise(kOldBytes, 1)));
}

TEST_P(FullHostTest, AMirrorGoesOnWithTheHalfThatHasRoom) {
  sim::SimDisk other({.name = "other", .size_bytes = disk.size()});
  must(store->attach_mirror(std::make_unique<sim::SimDevice>(executor, other)));
  let_a_neighbour_take_all();
  write("disk", 0, noise(kStepBytes, 2));
  flush();
  EXPECT_EQ(store->info().halves.at(0).state, HalfInfo::State::failed);
  write("disk", kStepBytes, "goes on");
  EXPECT_TRUE(same_bytes(read("disk", {0, kStepBytes}), noise(kStepBytes, 2)));
  close();
}

INSTANTIATE_TEST_SUITE_P(, FullHostTest,
                         ::testing::Values(HostKind::sharing, HostKind::copy_on_write,
                                           HostKind::unreserving));

using PrewriteTest = StoreTest;

TEST_F(PrewriteTest, NoZeroesAreWrittenAheadOnACopyOnWriteHost) {
  const auto bytes_for_small_flushes = [this](HostKind host) {
    close();
    disk = sim::SimDisk({.size_bytes = 64 * kMiB, .thin = true, .host = host});
    SetUp();
    const std::uint64_t before = disk.counters.bytes_written;
    for (std::uint64_t i = 0; i < 200; ++i) {
      write("disk", i * 512, noise(512, i));
      flush();
    }
    return disk.counters.bytes_written - before;
  };
  EXPECT_GT(bytes_for_small_flushes(HostKind::reserving), 300 * sim::kBlockBytes);
  EXPECT_LT(bytes_for_small_flushes(HostKind::copy_on_write), 220 * sim::kBlockBytes);
}

}  // namespace
}  // namespace varve::test
