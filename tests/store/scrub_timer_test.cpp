// Scheduled scrubs, on a simulated clock.

#include "store/schedule/scrub_timer.h"

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

class ScrubTimerTest : public StoreTest {
 protected:
  void start_timer() {
    timer_.emplace(executor, *store, [this](Severity, const std::string& line) { log += line; });
    timer_->start();
  }
  void stop_timer() {
    if (timer_) executor.run(timer_->stop());
    timer_.reset();
  }
  void TearDown() override {
    stop_timer();
    StoreTest::TearDown();
  }
  void pass(Duration time) { executor.run(executor.sleep(time)); }

  std::string log;

 private:
  std::optional<ScrubTimer> timer_;
};

TEST_F(ScrubTimerTest, ANewStoreIsScrubbedEachMonthUntilThatIsTurnedOff) {
  const std::string data = noise(kMiB, 1);
  write("disk", 0, data);
  start_timer();
  pass(std::chrono::days(29));
  EXPECT_FALSE(store->info().last_scrub);
  pass(std::chrono::days(2));
  EXPECT_GE(store->info().last_scrub.value_or(ScrubTotals{}).checked_bytes, kMiB);

  disk.flip_bit(find_on_disk(data), 0);
  stays_sound = false;
  pass(std::chrono::days(30));
  const ScrubTotals last = store->info().last_scrub.value_or(ScrubTotals{});
  EXPECT_EQ(last.damage_found, 1);
  EXPECT_NE(log.find("found damage"), std::string::npos);

  must(store->configure({kScrubEvery, std::chrono::milliseconds{}}));
  stop_timer();
  crash();
  ASSERT_TRUE(open());
  start_timer();
  pass(std::chrono::days(100));
  EXPECT_EQ(store->info().last_scrub.value_or(ScrubTotals{}).time, last.time);
}

TEST_F(ScrubTimerTest, AScrubGoesOnAfterARestartAndMissesNothing) {
  const std::string data = noise(kVolumeBytes, 1);
  write("disk", 0, data);
  must(store->configure({kScrubEvery, std::chrono::seconds(100)}));
  pass(std::chrono::seconds(101));
  const auto checked = [&] {
    return store->info().current_scrub.value_or(ScrubTotals{}).checked_bytes;
  };
  start_timer();
  while (checked() < 4 * kMiB && !store->info().last_scrub) pass(std::chrono::microseconds(100));
  stop_timer();
  close();

  // It does not come back to the first, and has yet to reach the last.
  disk.flip_bit(find_on_disk(data), 0);
  disk.flip_bit(find_on_disk(data.substr(kVolumeBytes - 100)), 0);
  stays_sound = false;
  ASSERT_TRUE(open());
  ASSERT_GE(checked(), 4 * kMiB);
  start_timer();
  pass(std::chrono::seconds(50));
  EXPECT_FALSE(store->info().current_scrub);
  EXPECT_EQ(store->info().last_scrub.value_or(ScrubTotals{}).damage_found, 1);
}

}  // namespace
}  // namespace varve::test
