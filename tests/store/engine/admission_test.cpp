#include "store/engine/admission.h"

#include "tests/store/parts_fixture.h"

namespace varve::test {
namespace {

/// The test plays the background work.
class AdmissionTest : public PartsTest {
 protected:
  AdmissionTest() {
    make_all_ready();
    admission.warn_if_filling();
  }

  /// Nothing while the request waits.
  const std::optional<Result<>>& ask(Tier tier) {
    requests.spawn(await_answer(tier, &answers.emplace_back()));
    return answers.back();
  }
  void run_out_of_work() {
    admission.answer_waiters();
    pass_time(std::chrono::milliseconds(1));
  }
  void fill_to_percent(std::uint64_t percent) {
    while (budget().used_bytes() <= budget().limit_bytes() * percent / 100) {
      filled.push_back(fill(kSegmentBytes));
    }
  }
  Task<> await_answer(Tier tier, std::optional<Result<>>* answer) {
    *answer = co_await admission.admit(tier, 0);
  }

  Signal progress{executor};
  RecordStream log{executor, media, segments, Stream::log, kMiB};
  CheckpointSchedule schedule{executor, segments, 100};
  Admission admission{{media, segments, provisioner, log, schedule, budget, progress, report}};
  std::vector<SegmentId> filled;
  std::deque<std::optional<Result<>>> answers;
  TaskGroup requests{executor};
};

TEST_F(AdmissionTest, AWriteWaitsForTheCheckpointThatEmptiesTheTables) {
  EXPECT_TRUE(ask(Tier::write).value());
  EXPECT_TRUE(admission.has_slack());
  schedule.add({.entries = 100});
  const auto& answer = ask(Tier::write);
  EXPECT_TRUE(admission.has_waiters() && !admission.has_slack());
  run_out_of_work();
  EXPECT_FALSE(answer.has_value());
  schedule.begin(0);
  run_out_of_work();
  EXPECT_TRUE(answer.value());
  EXPECT_FALSE(admission.has_waiters());
}

TEST_F(AdmissionTest, AFullStoreRefusesWritesOnlyWhenWorkHasRunOutAndSaysSoOnce) {
  fill_to_percent(100);
  for (int i = 0; i < 2; ++i) {
    const auto& answer = ask(Tier::write);
    progress.notify_all();
    pass_time(std::chrono::hours(1));
    EXPECT_FALSE(answer.has_value());
    run_out_of_work();
    ASSERT_FALSE(answer.value());
    EXPECT_EQ(answer->error().code, Errc::no_space);
  }
  ASSERT_EQ(reported.size(), 1U);
  EXPECT_NE(reported[0].find("the store is full"), std::string::npos);
  EXPECT_TRUE(ask(Tier::freeing).value());
}

TEST_F(AdmissionTest, NobodyIsRefusedWhileAReadHoldsASegmentThatWillBeFree) {
  while (budget().allows(Tier::write)) filled.push_back(fill(1));
  std::optional<Segments::ReadGuard> read(segments);
  free_segment(filled.back());
  const auto& answer = ask(Tier::write);
  run_out_of_work();
  EXPECT_FALSE(answer.has_value());
  read.reset();
  run_out_of_work();
  EXPECT_TRUE(answer.value());
}

TEST_F(AdmissionTest, WhatFreesSpaceMayUseAllOfTheReserveButTheCheckpoints) {
  for (const Tier exhausted : {Tier::background, Tier::cleaner}) {
    while (budget().allows(exhausted)) fill(1);
    const auto& answer = ask(Tier::freeing);
    run_out_of_work();
    EXPECT_EQ(answer.value().has_value(), exhausted == Tier::background);
  }
}

TEST_F(AdmissionTest, AFailureOfTheDeviceEndsTheWait) {
  schedule.add({.entries = 100});
  const auto& answer = ask(Tier::write);
  media.stop_writes("it broke");
  run_out_of_work();
  ASSERT_FALSE(answer.value());
  EXPECT_EQ(answer->error().code, Errc::io);
}

TEST_F(AdmissionTest, TheWarningComesOnceAtEightyPercentAndNoWriterOutrunsIt) {
  fill_to_percent(70);
  admission.warn_if_filling();
  EXPECT_TRUE(reported.empty());
  schedule.add({.entries = 1, .bytes = budget().limit_bytes() * 12 / 100});
  EXPECT_TRUE(admission.may_need_warning() && admission.admits(Tier::write, 0));
  schedule.add({.entries = 1, .bytes = budget().limit_bytes() * 8 / 100});
  EXPECT_FALSE(admission.admits(Tier::write, 0));
  for (const std::uint64_t percent : {81U, 90U}) {
    fill_to_percent(percent);
    admission.warn_if_filling();
  }
  ASSERT_EQ(reported.size(), 1U);
  EXPECT_NE(reported[0].find("81% full"), std::string::npos) << reported[0];
}

}  // namespace
}  // namespace varve::test
