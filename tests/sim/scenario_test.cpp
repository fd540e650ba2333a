// Runs each scenario, and demands that it reached the places that it is there for.
#include <gtest/gtest.h>

#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

/// Runs seeds from `first_seed` on until `goal` has happened `times` times, and each of the events
/// once. Any change of the engine's timing moves a rare event to another seed.
void run_until(std::string_view name, const std::string& goal, std::uint64_t times,
               std::initializer_list<std::string> events = {}, std::uint64_t first_seed = 1) {
  const auto scenario = std::ranges::find(all_scenarios(), name, &Scenario::name);
  Tally tally;
  const auto is_missing = [&](const std::string& event) { return tally[event] == 0; };
  for (std::uint64_t seed = first_seed;
       tally[goal] < (std::ranges::any_of(events, is_missing) ? 8 * times : times); ++seed) {
    const auto violation = attempt(*scenario, {seed, tally});
    ASSERT_FALSE(violation) << violation.value_or("");
  }
  for (const std::string& event : events) EXPECT_FALSE(is_missing(event)) << event;
}

TEST(SimulationTest, EveryExportAndDiffFollowsTheEpochRules) {
  run_until(
      "epochs", "seeds of epochs", 16,
      {"commands refused", "commits under load", "pairs of commands at once", "clean restarts"});
}

class PowerCutTest : public testing::TestWithParam<std::uint64_t> {};

TEST_P(PowerCutTest, FiveHundredCutsLoseNothingThatWasPromised) {
  run_until("power", Tally::kPowerCuts, 500,
            {"kills", "crashes in a command", "crashes in recovery", "second opens",
             "crashes while reclaiming or flattening"},
            GetParam());
}

INSTANTIATE_TEST_SUITE_P(Seeds, PowerCutTest, testing::Values(1000, 2000, 3000, 4000));

TEST(SimulationTest, ClonesOutliveTheirOriginsThroughPowerCuts) {
  run_until("clones", Tally::kPowerCuts, 300,
            {"chains shortened", "cuts during a split", "command reset", "command rewind"});
}

TEST(SimulationTest, DeepIndexSurvivesPowerCuts) { run_until("deep", "seeds of deep", 1); }

TEST(SimulationTest, MirrorCopiesAgreeAfterPowerCuts) {
  run_until("mirror", Tally::kPowerCuts, 200, {"mirrors compared", "stale copies plugged in"});
}

TEST(SimulationTest, StaleCopyCatchesUpWithAGrowthThatItMissed) {
  Tally tally;
  Simulation sim({1, tally});
  attach_mirror(sim);
  sim.rig().unplugged = {kSecondDisk};
  sim.restart();
  ASSERT_TRUE(sim.order({.verb = Verb::grow, .name = "store", .size_bytes = 20 * kMiB}));
  sim.rig().unplugged.clear();
  sim.restart();
  await_mirror(sim);
  sim.verify_alone(kSecondDisk);
}

TEST(SimulationTest, CopiesThatWereEachWrittenAloneAreRefused) {
  run_until("split", "seeds of split", 6);
}

TEST(SimulationTest, MirrorHidesAndRepairsABadCopy) {
  run_until("healing", "seeds of healing", 12,
            {"bad reads healed", "repairs by scrub", "copies that failed"});
}

TEST(SimulationTest, OneDamagedBlockHurtsOnlyWhatCheckNames) {
  run_until("damage", "seeds of damage", 12,
            {"damaged blocks that hurt nothing", "damaged blocks that gave errors"});
}

TEST(SimulationTest, DamagedRecordHeadersCostNeitherDataNorSpace) {
  run_until("headers", "seeds of headers", 6, {"segments that scrub emptied"});
}

TEST(SimulationTest, SilentFaultsNeverGiveWrongData) { run_until("flaky", "silent faults", 20); }

TEST(SimulationTest, FailedWriteOrSyncMakesTheStoreReadOnly) {
  run_until("failure", "seeds of failure", 8, {"failed writes", "failed syncs"});
}

TEST(SimulationTest, FullStoreAndFullHostHaveAWayOut) {
  run_until("full", "seeds of full", 8,
            {"ways out of a full store", "ways out of a full host", "crashes of a full store",
             "reservations that held", "quotas that were filled"});
}

TEST(SimulationTest, CleaningAndTidyingSurvivePowerCuts) {
  run_until("aged", "seeds of aged", 4,
            {"logged moves", "logged discards", "crashes while tidying"});
}

TEST(SimulationTest, SeedReplaysExactly) {
  const auto trace_of_seed = [] {
    Tally tally;
    testing::internal::CaptureStdout();
    run_mirror({.seed = 3, .tally = tally, .verbose = true});
    return testing::internal::GetCapturedStdout();
  };
  const std::string trace = trace_of_seed();
  EXPECT_NE(trace.find("POWER CUT"), std::string::npos);
  EXPECT_TRUE(trace == trace_of_seed());
}

}  // namespace
}  // namespace varve::sim
