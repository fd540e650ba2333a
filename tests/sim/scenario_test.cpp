// Runs each scenario, and demands that it reached the places that it is there for.
#include <gtest/gtest.h>

#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

/// Runs seeds from `first_seed` on until `goal` has happened `times` times.
Tally run_until(std::string_view name, const std::string& goal, std::uint64_t times,
                std::uint64_t first_seed = 1) {
  const auto scenario = std::ranges::find(all_scenarios(), name, &Scenario::name);
  Tally tally;
  for (std::uint64_t seed = first_seed; tally[goal] < times; ++seed) {
    if (const auto violation = attempt(*scenario, {seed, tally})) {
      ADD_FAILURE() << *violation;
      break;
    }
  }
  return tally;
}

void expect_reached(const Tally& tally, std::initializer_list<std::string> events) {
  for (const std::string& event : events) EXPECT_GT(tally[event], 0U) << event;
}

TEST(SimulationTest, EveryExportAndDiffFollowsTheEpochRules) {
  const Tally tally = run_until("epochs", "seeds of epochs", 16);
  expect_reached(tally, {"commands refused", "commits under load", "pairs of commands at once",
                         "clean restarts"});
}

class PowerCutTest : public testing::TestWithParam<std::uint64_t> {};

TEST_P(PowerCutTest, FiveHundredCutsLoseNothingThatWasPromised) {
  expect_reached(run_until("power", Tally::kPowerCuts, 500, GetParam()),
                 {"kills", "crashes in a command", "crashes in recovery", "second opens",
                  "crashes while reclaiming or flattening"});
}

INSTANTIATE_TEST_SUITE_P(Seeds, PowerCutTest, testing::Values(1000, 2000, 3000, 4000));

TEST(SimulationTest, DeepIndexSurvivesPowerCuts) { run_until("deep", "seeds of deep", 1); }

TEST(SimulationTest, MirrorCopiesAgreeAfterPowerCuts) {
  expect_reached(run_until("mirror", Tally::kPowerCuts, 200),
                 {"mirrors compared", "stale copies plugged in"});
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
  expect_reached(run_until("healing", "seeds of healing", 12),
                 {"bad reads healed", "repairs by scrub", "copies that failed"});
}

TEST(SimulationTest, OneDamagedBlockHurtsOnlyWhatCheckNames) {
  expect_reached(run_until("damage", "seeds of damage", 12),
                 {"damaged blocks that hurt nothing", "damaged blocks that gave errors"});
}

TEST(SimulationTest, DamagedRecordHeadersCostNeitherDataNorSpace) {
  expect_reached(run_until("headers", "seeds of headers", 6), {"segments that scrub emptied"});
}

TEST(SimulationTest, SilentFaultsNeverGiveWrongData) { run_until("flaky", "silent faults", 20); }

TEST(SimulationTest, FailedWriteOrSyncMakesTheStoreReadOnly) {
  expect_reached(run_until("failure", "seeds of failure", 8), {"failed writes", "failed syncs"});
}

TEST(SimulationTest, FullStoreAndFullHostHaveAWayOut) {
  expect_reached(
      run_until("full", "seeds of full", 8),
      {"ways out of a full store", "ways out of a full host", "crashes of a full store"});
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
