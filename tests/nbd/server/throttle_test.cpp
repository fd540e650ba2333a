// I/O limits, on a simulated clock.

#include "nbd/server/throttle.h"

#include <gtest/gtest.h>

#include "iouring/task_group.h"
#include "tests/sim/machine/sim_executor.h"

namespace varve {
namespace {

using namespace std::chrono_literals;

class ThrottleTest : public ::testing::Test {
 protected:
  void TearDown() override {
    limits = {};
    executor.run(connections_.join());
  }

  /// It sends requests of this size for as long as there is a limit.
  void connect(std::uint64_t bytes) { connections_.spawn(send(bytes, counts.emplace_back())); }
  void pass(Duration time) { executor.run(executor.sleep(time)); }

  sim::SimExecutor executor{1};
  Throttle throttle;
  RateLimits limits;
  std::list<std::uint64_t> counts;

 private:
  Task<> send(std::uint64_t bytes, std::uint64_t& count) {
    Signal wake(executor);
    const std::function now = [this] { return limits; };
    for (; limits != RateLimits{}; ++count) co_await throttle.pay(executor, wake, bytes, now);
  }

  TaskGroup connections_{executor};
};

TEST_F(ThrottleTest, ConnectionsShareOneLimitEquallyAfterAShortBurst) {
  limits.requests_per_second = 1000;
  connect(4096);
  pass(1ms);
  EXPECT_NEAR(static_cast<double>(counts.front()), 250, 2);
  connect(4096);
  pass(5s);
  EXPECT_NEAR(static_cast<double>(counts.front()), 2750, 10);
  EXPECT_NEAR(static_cast<double>(counts.back()), 2500, 10);
  EXPECT_NEAR(static_cast<double>(throttle.load_at(executor.now()).requests_per_second), 1000, 5);
}

TEST_F(ThrottleTest, TheStricterLimitHoldsEvenForRequestsLargerThanTheBurst) {
  limits = {1000, 2 * kMiB};
  connect(kMiB);
  pass(5s);
  EXPECT_EQ(counts.front(), 10);
}

TEST_F(ThrottleTest, ANewLimitHoldsAtOnceInBothDirections) {
  limits.bytes_per_second = 4 * kKiB;
  connect(32 * kMiB);
  pass(10s);
  EXPECT_EQ(counts.front(), 0);
  limits.bytes_per_second = 32 * kMiB;
  pass(5s);
  EXPECT_NEAR(static_cast<double>(counts.front()), 6, 1);
  limits.bytes_per_second = kMiB;
  const std::uint64_t before = counts.front();
  pass(5s);
  EXPECT_EQ(counts.front(), before);
}

}  // namespace
}  // namespace varve
