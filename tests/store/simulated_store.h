// A real store on a simulated disk and clock, with one volume, "disk", and a scheduler.
#pragma once

#include <gtest/gtest.h>

#include <memory>
#include <optional>

#include "store/schedule/scheduler.h"
#include "tests/sim/machine/sim_device.h"

namespace varve {

class SimulatedStore : public ::testing::Test {
 protected:
  void SetUp() override {
    auto device = std::make_unique<sim::SimDevice>(executor, first_disk);
    ASSERT_TRUE(executor.run(Store::format(executor, *device, {})));
    auto opened = executor.run(Store::open(executor, std::move(device), {}));
    ASSERT_TRUE(opened);
    store = std::move(*opened);
    ASSERT_TRUE(executor.run(store->start()));
    ASSERT_TRUE(executor.run(store->create({.name = "disk", .size_bytes = 16 * kMiB})));
    restart_scheduler({});
  }

  void TearDown() override {
    if (scheduler) executor.run(scheduler->stop());
    if (store) {
      EXPECT_TRUE(executor.run(store->close()));
    }
  }

  void restart_scheduler(Duration min_snapshot_interval) {
    if (scheduler) executor.run(scheduler->stop());
    scheduler.emplace(executor, *store, PacingOptions{min_snapshot_interval});
    scheduler->start_timers();
  }

  void put(const std::string& volume, std::uint64_t offset, std::byte value) {
    const auto disk = store->attach({.name = volume});
    ASSERT_TRUE(disk);
    ASSERT_TRUE(executor.run((*disk)->write(offset, {&value, 1})));
  }

  sim::SimExecutor executor{1};
  sim::SimDisk first_disk{{.size_bytes = 64 * kMiB}};
  sim::SimDisk spare_disk{{.name = "/spare", .size_bytes = 64 * kMiB}};
  std::unique_ptr<Store> store;
  std::optional<Scheduler> scheduler;
};

}  // namespace varve
