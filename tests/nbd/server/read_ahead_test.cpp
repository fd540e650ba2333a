// What reads cost the device, with the store's cache behind them.
#include "nbd/server/read_ahead.h"

#include <gtest/gtest.h>

#include "store/store.h"
#include "tests/sim/machine/sim_device.h"
#include "tests/support/patterns.h"

namespace varve::test {
namespace {

class ReadAheadTest : public ::testing::Test {
 protected:
  static constexpr std::uint64_t kDataBytes = 8 * kMiB;
  static constexpr std::uint64_t kReadBytes = 64 * kKiB;

  void SetUp() override {
    sim::SimDevice formatted(executor, device);
    executor.must(Store::format(executor, formatted, {}));
    store = executor.must(
        Store::open(executor, std::make_unique<sim::SimDevice>(executor, device), {}));
    executor.must(store->start());
    executor.must(store->create({.name = "disk", .size_bytes = kDataBytes}));
    executor.must(attach("disk")->write(0, std::as_bytes(std::span(data))));
    executor.must(store->commit("disk", {}));
    executor.must(store->await_idle(std::chrono::minutes(1)));
    device.counters = {};
  }

  void TearDown() override { executor.must(store->close()); }

  [[nodiscard]] std::unique_ptr<Disk> attach(std::string_view name) const {
    return store->attach(parse_export_name(name).value()).value();
  }

  /// Reads the first `end` bytes in order, and gives up on the first error.
  Task<Result<>> scan(std::string name, std::uint64_t end = kDataBytes) {
    const std::unique_ptr<Disk> disk = attach(name);
    ReadAhead reader(executor, *disk);
    std::string seen(end, '?');
    Result<> outcome;
    for (std::uint64_t at = 0; at < end && outcome; at += kReadBytes) {
      outcome =
          co_await reader.read(at, std::as_writable_bytes(std::span(seen)).subspan(at, kReadBytes));
    }
    co_await reader.finish();
    EXPECT_TRUE(!outcome || same_bytes(seen, data.substr(0, end)));
    co_return outcome;
  }

  void damage(std::uint64_t offset) {
    std::string image(device.size(), '\0');
    device.peek(0, std::as_writable_bytes(std::span(image)));
    device.flip_bit(image.find(data.substr(offset, 32)), 0);
  }

  const std::string data = noise(kDataBytes, 1);
  sim::SimExecutor executor{1};
  sim::SimDisk device{{.size_bytes = 64 * kMiB}};
  std::unique_ptr<Store> store;
};

TEST_F(ReadAheadTest, AScanReadsTheDeviceOnceInFewRequests) {
  executor.must(scan("disk"));
  EXPECT_LT(device.counters.reads, kDataBytes / kReadBytes / 2);
  EXPECT_LT(device.counters.bytes_read, kDataBytes * 11 / 10);
}

TEST_F(ReadAheadTest, AShortRunReadsLittleThatItDoesNotNeed) {
  executor.must(scan("disk", kMiB));
  EXPECT_LT(device.counters.bytes_read, 5 * kMiB / 2);
}

TEST_F(ReadAheadTest, ClonesThatReadAtOnceShareTheReadsOfTheirOrigin) {
  const std::array<std::string, 4> clones{"a", "b", "c", "d"};
  for (const std::string& name : clones) {
    executor.must(store->clone(parse_export_name("disk@1").value(), name, ""));
  }
  TaskGroup readers(executor);
  for (const std::string& name : clones) readers.spawn(scan(name));
  executor.run(readers.join());
  EXPECT_TRUE(readers.outcome());
  EXPECT_LT(device.counters.bytes_read, kDataBytes * 12 / 10);
}

TEST_F(ReadAheadTest, WhatWasPrefetchedIsReadWithoutTheDevice) {
  executor.must(attach("disk")->prefetch({0, kDataBytes}));
  device.counters = {};
  executor.must(scan("disk@1"));
  EXPECT_EQ(device.counters.reads, 0);
}

TEST_F(ReadAheadTest, AFloodOfPrefetchesIsCutShort) {
  const std::unique_ptr<Disk> disk = attach("disk");
  TaskGroup flood(executor);
  for (std::uint64_t at = 0; at < kDataBytes; at += kReadBytes) {
    flood.spawn(disk->prefetch({at, kReadBytes}));
  }
  EXPECT_LE(flood.running(), 12);
  executor.run(flood.join());
  EXPECT_TRUE(flood.outcome());
}

TEST_F(ReadAheadTest, AllThatOneClientAsksForIsPrefetched) {
  const std::unique_ptr<Disk> disk = attach("disk");
  ReadAhead reader(executor, *disk);
  TaskGroup requests(executor);
  for (std::uint64_t at = 0; at < kDataBytes; at += kReadBytes) {
    requests.spawn(reader.prefetch({at, kReadBytes}));
  }
  executor.run(requests.join());
  device.counters = {};
  executor.must(scan("disk"));
  EXPECT_EQ(device.counters.reads, 0);
}

TEST_F(ReadAheadTest, DamageAheadIsAnErrorOnlyForTheReadThatMeetsIt) {
  damage(kMiB);
  EXPECT_TRUE(executor.run(scan("disk", kMiB)));
  EXPECT_FALSE(executor.run(scan("disk")));
}

TEST_F(ReadAheadTest, CheckFindsDamageUnderCachedData) {
  executor.must(scan("disk"));
  damage(kMiB);
  EXPECT_EQ(executor.must(store->check({})).damage_found, 1);
}

}  // namespace
}  // namespace varve::test
