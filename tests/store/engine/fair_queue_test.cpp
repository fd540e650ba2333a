// Clients on a device that does one request at a time, in simulated time.
#include "store/engine/fair_queue.h"

#include <gtest/gtest.h>

#include "iouring/task_group.h"
#include "tests/sim/machine/sim_executor.h"

namespace varve::test {
namespace {

using namespace std::chrono_literals;

class FairQueueTest : public ::testing::Test {
 protected:
  struct Client {
    FairQueue::Flow flow;
    std::uint64_t request_bytes = 0;
    std::uint64_t served = 0;
  };

  static constexpr Duration kRunTime = 1s;
  /// What one client at depth 1 gets from the device alone.
  static constexpr std::uint64_t kSmallRequestsAlone = kRunTime / 54us;

  Client& connect(std::uint64_t volume, const std::string& name, std::uint64_t request_bytes,
                  int depth) {
    Client& client =
        clients_.emplace_back(Client{queue.open_flow(VolumeId{volume}, name), request_bytes});
    for (int i = 0; i < depth; ++i) tasks.spawn(keep_asking(client));
    return client;
  }

  Task<> work_in_background(std::uint64_t& steps) {
    for (Instant began = executor.now(); executor.now() < end_; ++steps) {
      co_await use_device(kMiB);
      co_await queue.pace(began);
    }
  }

  void run() { executor.run(tasks.join()); }

  sim::SimExecutor executor{1};
  FairQueue queue{executor};
  TaskGroup tasks{executor};

 private:
  Task<> use_device(std::uint64_t bytes) {
    device_free_ = std::max(device_free_, executor.now()) + 50us + (1us * (bytes / kKiB));
    co_await executor.delay(device_free_ - executor.now());
  }

  Task<> keep_asking(Client& client) {
    while (executor.now() < end_) {
      FairQueue::Turn turn(queue, client.flow, FairQueue::Kind::write, client.request_bytes);
      co_await turn;
      co_await use_device(client.request_bytes);
      ++client.served;
    }
  }

  Instant end_ = executor.now() + kRunTime;
  Instant device_free_{};
  std::deque<Client> clients_;
};

TEST_F(FairQueueTest, ABulkWriterAloneKeepsTheDeviceBusy) {
  const Client& bulk = connect(1, "bulk", kMiB, 32);
  run();
  EXPECT_GE(bulk.served, kRunTime / 1074us);
}

TEST_F(FairQueueTest, ALightClientAndABulkWriterOnItsVolumeGetHalfTheTimeEach) {
  const Client& bulk = connect(1, "same", kMiB, 32);
  const Client& light = connect(1, "same", 4 * kKiB, 1);
  run();
  EXPECT_GT(light.served, kSmallRequestsAlone * 45 / 100);
  EXPECT_GT(bulk.served, 400);
}

TEST_F(FairQueueTest, ALightClientKeepsHalfItsRateBesideBackgroundWork) {
  const Client& light = connect(1, "light", 4 * kKiB, 1);
  std::uint64_t steps = 0;
  tasks.spawn(work_in_background(steps));
  run();
  EXPECT_GT(light.served, kSmallRequestsAlone / 2);
  EXPECT_GT(steps, 200);
}

TEST_F(FairQueueTest, MoreConnectionsGiveAClientNoMore) {
  const Client& single = connect(1, "one", kMiB, 32);
  for (int i = 0; i < 16; ++i) connect(1, "many", kMiB, 32);
  run();
  EXPECT_GT(single.served, 450);
}

TEST_F(FairQueueTest, MoreClientsGiveAVolumeNoMore) {
  const Client& single = connect(1, "one", kMiB, 32);
  for (int i = 0; i < 16; ++i) connect(2, std::to_string(i), kMiB, 32);
  run();
  EXPECT_GT(single.served, 450);
}

TEST_F(FairQueueTest, ACrowdOfLightConnectionsDoesNotStarveAnother) {
  for (int i = 0; i < 200; ++i) connect(1, "crowd", 4 * kKiB, 1);
  const Client& light = connect(2, "light", 4 * kKiB, 1);
  run();
  EXPECT_GT(light.served, 3 * kSmallRequestsAlone / 200);
}

TEST_F(FairQueueTest, OnlyTheLightRequestsOfAnotherConnectionSlowAHeavyOneDown) {
  FairQueue::Flow own = queue.open_flow(VolumeId{1}, "");
  FairQueue::Flow other = queue.open_flow(VolumeId{1}, "");
  const auto is_slowed_after = [&](FairQueue::Flow& light, int requests) {
    executor.run(executor.sleep(1s));
    for (int i = 0; i < requests; ++i) {
      EXPECT_TRUE(FairQueue::Turn(queue, light, FairQueue::Kind::write, 4 * kKiB).is_light());
      executor.run(executor.sleep(100us));
    }
    return FairQueue::Turn(queue, own, FairQueue::Kind::write, kMiB).must_write_out();
  };
  EXPECT_FALSE(is_slowed_after(own, 200));
  EXPECT_FALSE(is_slowed_after(other, 1));
  EXPECT_TRUE(is_slowed_after(other, 100));
}

TEST_F(FairQueueTest, ALightWriterCannotUseUpAllThatTheCleanerFrees) {
  const Client& light = connect(1, "light", 64 * kKiB, 1);
  const Client& heavy = connect(2, "heavy", 256 * kKiB, 1);
  // The cleaner frees 64 KiB in a millisecond.
  queue.holds_writes = [&, began = executor.now()] {
    return std::cmp_greater(light.served + (4 * heavy.served), (executor.now() - began) / 1ms);
  };
  run();
  EXPECT_GT(4 * heavy.served, 300);
  EXPECT_GT(light.served, 300);
}

TEST_F(FairQueueTest, AReadDoesNotWaitForWritesThatAreStuck) {
  FairQueue::Flow flow = queue.open_flow(VolumeId{1}, "");
  const FairQueue::Turn stuck(queue, flow, FairQueue::Kind::write, 32 * kMiB);
  const FairQueue::Turn read(queue, flow, FairQueue::Kind::read, kMiB);
  EXPECT_TRUE(read.await_ready());
}

}  // namespace
}  // namespace varve::test
