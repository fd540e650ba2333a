#include "tests/sim/scenarios/scenarios.h"

#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>

#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

constexpr std::array kScenarios{
    Scenario{"power", run_power, 30},    Scenario{"mirror", run_mirror, 6},
    Scenario{"epochs", run_epochs, 2},   Scenario{"damage", run_damage, 2},
    Scenario{"flaky", run_flaky, 2},     Scenario{"healing", run_healing, 2},
    Scenario{"failure", run_failure, 2}, Scenario{"full", run_full, 2},
    Scenario{"split", run_split, 1},     Scenario{"deep", run_deep, 1},
    Scenario{"headers", run_headers, 2}, Scenario{"aged", run_aged, 4},
    Scenario{"clones", run_clones, 8}};

std::string& replay_hint() {
  static std::string hint;
  return hint;
}

extern "C" void print_replay_hint(int /*signal*/) {
  std::ignore = ::write(STDERR_FILENO, replay_hint().data(), replay_hint().size());
}

}  // namespace

std::span<const Scenario> all_scenarios() { return kScenarios; }

const Scenario& scenario_for(std::uint64_t seed) {
  std::uint64_t total = 0;
  for (const Scenario& scenario : kScenarios) total += scenario.weight;
  std::uint64_t ticket = Random(~seed).below(total);
  const auto* scenario = kScenarios.begin();
  for (; ticket >= scenario->weight; ++scenario) ticket -= scenario->weight;
  return *scenario;
}

std::optional<std::string> attempt(const Scenario& scenario, const Trial& trial) {
  replay_hint() = fmt::format("replay with: varve-simulate --scenario {} --seed {} --verbose\n",
                              scenario.name, trial.seed);
  const auto previous = std::signal(SIGABRT, print_replay_hint);
  std::optional<std::string> verdict;
  try {
    scenario.run(trial);
    trial.tally.count(fmt::format("seeds of {}", scenario.name));
  } catch (const Violation& violation) {
    verdict = fmt::format("{}\n{}", violation.what(), replay_hint());
  }
  std::ignore = std::signal(SIGABRT, previous);
  return verdict;
}

}  // namespace varve::sim
