#include "nbd/server/budget.h"

#include <gtest/gtest.h>

#include <list>

#include "iouring/task_group.h"
#include "tests/sim/machine/sim_executor.h"

namespace varve::test {
namespace {

using namespace std::chrono_literals;

/// A connection that takes memory, and then moves `step` bytes a second until it is evicted.
class Holder {
 public:
  Holder(Executor& executor, Budget& budget)
      : executor_(executor), account_(budget, [this] { leave(); }) {}

  Task<> hold(std::size_t bytes, std::size_t step) {
    const MemoryPermit permit = co_await account_.acquire(bytes);
    held_bytes = permit ? bytes : 0;
    for (std::size_t moved = 0; moved < bytes && !has_left; moved += step) {
      co_await account_.wait_for_peer(transfer(step));
    }
    held_bytes = 0;
  }

  void leave() {
    has_left = true;
    account_.close();
  }

  std::size_t held_bytes = 0;
  bool has_left = false;

 private:
  Task<Result<std::size_t>> transfer(std::size_t step) {
    for (int tenth = 0; tenth < 10 && !has_left; ++tenth) co_await executor_.sleep(100ms);
    co_return step;
  }

  Executor& executor_;
  Account account_;
};

class BudgetTest : public ::testing::Test {
 protected:
  void TearDown() override {
    for (Holder& holder : holders) holder.leave();
    executor.run(tasks.join());
  }

  Holder& add_holder(std::size_t bytes, std::size_t step = 0) {
    Holder& holder = holders.emplace_back(executor, budget);
    tasks.spawn(holder.hold(bytes, step));
    return holder;
  }

  /// In simulated time.
  Duration wait_for(std::size_t bytes) {
    const Instant start = executor.now();
    EXPECT_TRUE(executor.run(account.acquire(bytes)));
    return executor.now() - start;
  }

  [[nodiscard]] std::size_t held_bytes() const {
    std::size_t sum = 0;
    for (const Holder& holder : holders) sum += holder.held_bytes;
    return sum;
  }

  sim::SimExecutor executor{1};
  Budget budget{executor, 0};
  Account account{budget, [] { FAIL() << "a waiter was evicted"; }};
  std::list<Holder> holders;
  TaskGroup tasks{executor};
};

TEST_F(BudgetTest, SmallestBudgetServesTheLargestRequest) { EXPECT_EQ(wait_for(32 * kMiB), 0s); }

TEST_F(BudgetTest, StalledHolderStaysWhileNobodyWaits) {
  const Holder& stalled = add_holder(32 * kMiB);
  executor.run(executor.sleep(1min));
  EXPECT_EQ(wait_for(4096), 0s);
  EXPECT_FALSE(stalled.has_left);
}

TEST_F(BudgetTest, OnlyAsManyAreEvictedAsItTakes) {
  const Holder& large = add_holder(24 * kMiB);
  const Holder& lesser = add_holder(8 * kMiB);
  const Holder& small = add_holder(4096);
  const Duration waited = wait_for(16 * kMiB);
  EXPECT_TRUE(waited >= 5s && waited < 6s);
  EXPECT_TRUE(large.has_left);
  EXPECT_FALSE(lesser.has_left || small.has_left);
}

TEST_F(BudgetTest, SlowHolderMayFinishButNotOneThatTrickles) {
  const Holder& slow = add_holder(32 * kMiB, 2 * kMiB);
  EXPECT_GE(wait_for(32 * kMiB), 16s);
  EXPECT_FALSE(slow.has_left);

  const Holder& trickling = add_holder(32 * kMiB, 1000);
  EXPECT_LT(wait_for(32 * kMiB), 6s);
  EXPECT_TRUE(trickling.has_left);
}

TEST_F(BudgetTest, SmallRequestsNeverQueueBehindLargeOnes) {
  for (int count = 0; count < 500; ++count) add_holder(count % 2 == 0 ? 32 * kMiB : 3 * kMiB);
  EXPECT_EQ(wait_for(4096), 0s);
  EXPECT_EQ(wait_for(2 * kMiB), 0s);
}

TEST_F(BudgetTest, NewcomerDoesNotWaitForACrowdAndTheBoundHolds) {
  const std::array sizes{128 * kKiB, 2 * kMiB, 32 * kMiB};
  for (std::size_t count = 0; count < 999; ++count) add_holder(sizes.at(count % sizes.size()));
  for (const std::size_t bytes : sizes) {
    EXPECT_LT(wait_for(bytes), 2s);
    EXPECT_LE(held_bytes(), Budget::kMinBytes);
  }
}

TEST_F(BudgetTest, OldestWaiterIsNotStarvedByNewcomers) {
  add_holder(32 * kMiB, 32 * kMiB);
  const Holder& oldest = add_holder(32 * kMiB, 32 * kMiB);
  for (int tenth = 0; tenth < 30 && oldest.held_bytes == 0; ++tenth) {
    add_holder(32 * kMiB, 32 * kMiB);
    executor.run(executor.sleep(100ms));
  }
  EXPECT_GT(oldest.held_bytes, 0U);
}

TEST_F(BudgetTest, OneConnectionLeavesMostForTheOthers) {
  MemoryPermit all;
  std::size_t count = 0;
  while (MemoryPermit more = account.try_acquire(kMiB)) {
    all.absorb(std::move(more));
    ++count;
  }
  EXPECT_GE(count, 8U);
  EXPECT_GT(add_holder(20 * kMiB).held_bytes, 0U);
}

TEST_F(BudgetTest, AClientGainsNothingByOpeningMoreConnections) {
  std::list<Account> accounts;
  std::map<std::string, std::vector<MemoryPermit>> permits;
  for (const char* client : {"many", "many", "many", "many", "one"}) {
    accounts.emplace_back(budget, [] {}).set_client(client);
  }
  for (int round = 0; round < 64; ++round) {
    for (Account& each : accounts) {
      MemoryPermit permit = each.try_acquire(kMiB);
      if (permit) permits[&each == &accounts.back() ? "one" : "many"].push_back(std::move(permit));
    }
  }
  EXPECT_GE(permits["one"].size() * 3, permits["many"].size() * 2);
}

}  // namespace
}  // namespace varve::test
