// Aggregation, timed commits and thinning, on a simulated clock.

#include <list>

#include "tests/store/simulated_store.h"

namespace varve {
namespace {

using namespace std::chrono_literals;
using Epochs = std::vector<std::uint64_t>;

class ScheduleTest : public SimulatedStore {
 protected:
  using Pending = std::optional<Result<CommitOutcome>>;

  void TearDown() override {
    executor.run(scheduler->stop());
    executor.run(commits_.join());
    SimulatedStore::TearDown();
  }

  /// Begins a commit and gives it a second.
  const Pending& commit(CommitOptions options = {}, bool at_once = false) {
    Pending& outcome = outcomes_.emplace_back();
    commits_.spawn(record(scheduler->commit("disk", std::move(options), at_once), outcome));
    pass(1s);
    return outcome;
  }

  /// Makes snapshot 1, and so starts an interval of a minute.
  void begin_interval() {
    restart_scheduler(1min);
    ASSERT_EQ(snapshot_of(commit()), 1);
  }

  void pass(Duration time) { executor.run(executor.sleep(time)); }

  void apply(Task<Result<>> command, const std::string& name = "disk") {
    ASSERT_TRUE(executor.run(scheduler->apply(name, std::move(command))));
  }

  [[nodiscard]] Epochs snapshots(const std::string& name = "disk") const {
    const ShardInfo shard = store->shard(name).value();
    Epochs epochs;
    for (const SnapshotInfo& snapshot : shard.snapshots) epochs.push_back(raw(snapshot.epoch));
    return epochs;
  }

  /// 0 while it waits, and if it failed or made no snapshot.
  static std::uint64_t snapshot_of(const Pending& outcome) {
    return outcome && *outcome ? raw((*outcome)->snapshot.value_or(Epoch{})) : 0;
  }

 private:
  static Task<> record(Task<Result<CommitOutcome>> task, Pending& outcome) {
    outcome = co_await task;
  }

  std::list<Pending> outcomes_;
  TaskGroup commits_{executor};
};

TEST_F(ScheduleTest, CommitsThatComeTooSoonShareOneSnapshotAtTheEndOfTheInterval) {
  begin_interval();
  const Pending& second = commit();
  const Pending& third = commit();
  put("disk", 0, std::byte{7});
  EXPECT_EQ(store->shard("disk")->staging, Epoch{4});
  pass(56s);
  EXPECT_FALSE(second || third);
  pass(2s);
  EXPECT_EQ(snapshot_of(second), 3);
  EXPECT_EQ(snapshot_of(third), 3);
  EXPECT_EQ(snapshots(), (Epochs{1, 3}));

  std::byte seen{1};
  const auto snapshot = store->attach(*parse_export_name("disk@3"));
  ASSERT_TRUE(executor.run((*snapshot)->read(0, {&seen, 1})));
  EXPECT_EQ(seen, std::byte{0}) << "a write after the last commit got into its snapshot";
}

TEST_F(ScheduleTest, ACommitAfterTheIntervalDoesNotWait) {
  begin_interval();
  pass(1min);
  EXPECT_EQ(snapshot_of(commit()), 2);
}

TEST_F(ScheduleTest, SyncAndLabelledCommitsSnapshotAtOnceAndReleaseThoseWhoWait) {
  begin_interval();
  const Pending& second = commit();
  EXPECT_EQ(snapshot_of(commit({}, /*at_once=*/true)), 3);
  EXPECT_EQ(snapshot_of(second), 3);
  EXPECT_EQ(snapshot_of(commit({.label = "kept"})), 4);
  EXPECT_EQ(store->shard("disk")->snapshots.back().label, "kept");
}

TEST_F(ScheduleTest, RepeatedAndFlushOnlyCommitsDoNotWait) {
  begin_interval();
  EXPECT_EQ(snapshot_of(commit({.epoch = Epoch{1}})), 1);
  const Pending& closed = commit({.flush_only = true});
  ASSERT_TRUE(closed && *closed);
  EXPECT_EQ((*closed)->closed, Epoch{2});
  pass(1h);
  EXPECT_EQ(snapshots(), (Epochs{1}));
}

TEST_F(ScheduleTest, AnAbortFailsTheWaitingCommitEvenIfItsEpochIsUsedAgain) {
  begin_interval();
  const Pending& doomed = commit();
  apply(store->abort("disk", std::nullopt, false));
  EXPECT_EQ(snapshot_of(commit({}, /*at_once=*/true)), 2);
  ASSERT_TRUE(doomed && !*doomed);
  EXPECT_NE(doomed->error().message.find("aborted"), std::string::npos);
}

TEST_F(ScheduleTest, AbortingOnlyALaterEpochLeavesTheWaitingCommitAlone) {
  begin_interval();
  const Pending& waiting = commit();
  apply(store->abort("disk", Epoch{9}, false));
  pass(1min);
  EXPECT_EQ(snapshot_of(waiting), 2);
}

TEST_F(ScheduleTest, RemovingTheShardFailsTheWaitingCommit) {
  begin_interval();
  const Pending& doomed = commit();
  apply(store->remove("disk", true));
  pass(1s);
  ASSERT_TRUE(doomed && !*doomed);
  ASSERT_TRUE(executor.run(store->create({.name = "disk", .size_bytes = 1})));
  EXPECT_EQ(snapshot_of(commit()), 1) << "a new shard of the same name inherited the interval";
}

TEST_F(ScheduleTest, StoppingMakesTheSnapshotThatCommitsWaitFor) {
  begin_interval();
  const Pending& waiting = commit();
  executor.run(scheduler->stop());
  pass(1s);
  EXPECT_EQ(snapshot_of(waiting), 2);
}

TEST_F(ScheduleTest, TheTimerCommitsOnlyWhatChangedAndUntilItIsTurnedOff) {
  apply(store->set("disk", {kCommitEvery, 5min}));
  put("disk", 0, std::byte{1});
  pass(299s);
  EXPECT_EQ(snapshots(), Epochs{});
  pass(1h);
  EXPECT_EQ(snapshots(), (Epochs{1}));
  put("disk", 0, std::byte{2});
  pass(301s);
  EXPECT_EQ(snapshots(), (Epochs{1, 2}));

  apply(store->set("disk", {kCommitEvery, 0s}));
  put("disk", 0, std::byte{3});
  pass(1h);
  EXPECT_EQ(snapshots(), (Epochs{1, 2}));
}

TEST_F(ScheduleTest, TheTimerWaitsForAnImportToFinish) {
  const auto importer = store->attach({.name = "disk"});
  ASSERT_TRUE(importer);
  ASSERT_TRUE((*importer)->claim_for_import(false));
  ASSERT_TRUE(executor.run((*importer)->begin_import()));
  const std::byte value{1};
  ASSERT_TRUE(executor.run((*importer)->write(0, {&value, 1})));
  apply(store->set("disk", {kCommitEvery, 5min}));
  pass(1h);
  EXPECT_EQ(snapshots(), Epochs{});
  ASSERT_TRUE(executor.run((*importer)->finish_import()));
  pass(301s);
  EXPECT_EQ(snapshots(), (Epochs{1}));
}

TEST_F(ScheduleTest, ARestartDoesNotPutOffTheNextTimedCommit) {
  commit();
  apply(store->set("disk", {kCommitEvery, 1h}));
  put("disk", 0, std::byte{1});
  pass(50min);
  restart_scheduler({});
  pass(9min);
  EXPECT_EQ(snapshots(), (Epochs{1}));
  pass(2min);
  EXPECT_EQ(snapshots(), (Epochs{1, 2}));
}

TEST_F(ScheduleTest, TheTimerBelongsToTheShardAndOutlivesTheVolumeThatSetIt) {
  ASSERT_TRUE(executor.run(store->create({.name = "a", .size_bytes = 1, .shard = "pair"})));
  ASSERT_TRUE(executor.run(store->create({.name = "b", .size_bytes = 1, .shard = "pair"})));
  apply(store->set("a", {kCommitEvery, 1min}), "a");
  apply(store->remove("a", false), "a");
  pass(61s);
  EXPECT_EQ(snapshots("b"), (Epochs{1}));
  EXPECT_EQ(snapshots("disk"), Epochs{});
}

TEST_F(ScheduleTest, AKeepRuleThinsAtOnceAndAtEveryCommit) {
  commit({.label = "first"});
  for (int count = 0; count < 4; ++count) commit();
  apply(store->set("disk", {kKeep, KeepRule{.last = 2}}));
  EXPECT_EQ(snapshots(), (Epochs{1, 4, 5}));
  commit();
  EXPECT_EQ(snapshots(), (Epochs{1, 5, 6}));
  apply(store->set("disk", {kKeep, KeepRule{}}));
  commit();
  EXPECT_EQ(snapshots(), (Epochs{1, 5, 6, 7}));
}

}  // namespace
}  // namespace varve
