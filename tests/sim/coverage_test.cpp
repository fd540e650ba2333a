// The simulator must run every command that the log can hold, and every way to write.
#include <gtest/gtest.h>

#include <set>

#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

using LoggedCommand = varve::Command;

std::set<std::string> all_that_must_happen() {
  std::set<std::string> events;
  for (const auto kind : kCommandKinds) events.insert(fmt::format("kind {}", raw(kind)));
  for (std::uint8_t verb = 0; verb < kVerbs; ++verb) {
    events.insert(fmt::format("command {}", name_of(Verb{verb})));
  }
  events.insert({"call write", "call zero", "call read", "call flush", "call bundle write",
                 "call bundle read", "writes to a numbered epoch", "writes under a lease",
                 "writes for a round", "chore pause", "chore scrub", "volumes created incomplete"});
  return events;
}

void count_logged_commands(const SimDisk& disk, Tally& tally) {
  for (const Record& record : find_records(disk)) {
    for (const Entry& entry : record.entries) {
      const auto* command = std::get_if<LoggedCommand>(&entry);
      if (command == nullptr) continue;
      tally.count(fmt::format("kind {}", raw(command->kind)));
      if (command->kind == LoggedCommand::Kind::create &&
          command->import_mark == LoggedCommand::ImportMark::incomplete) {
        tally.count("volumes created incomplete");
      }
    }
  }
}

TEST(CoverageTest, EveryKindOfCommandAndWriteComesBeforeAPowerCut) {
  std::set<std::string> missing = all_that_must_happen();
  Tally tally;
  for (std::uint64_t seed = 1; seed <= 100 && !missing.empty(); ++seed) {
    Simulation sim({seed, tally});
    for (int life = 0; life < 10; ++life) {
      const Crash crash = work_until_crash(sim);
      count_logged_commands(sim.rig().disk(), tally);
      recover_from(sim, crash);
    }
    std::erase_if(missing, [&](const std::string& event) { return tally[event] > 0; });
  }
  EXPECT_EQ(missing, std::set<std::string>{});
}

}  // namespace
}  // namespace varve::sim
