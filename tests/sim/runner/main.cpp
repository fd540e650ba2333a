// Runs the simulator by itself, for long runs and for replaying a failure.
#include <getopt.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstdio>

#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

constexpr std::string_view kUsage = R"(usage: varve-simulate [OPTION]...
  --seed N         the first seed (1)
  --seeds N        run at least this many seeds, one after the other (1)
  --cuts N         go on until this many power cuts have been survived (0)
  --scenario NAME  one of{}
                   (by default each seed picks its own)
  --keep-going     do not stop at the first failure
  --verbose        trace every call, and every write and sync
)";

struct Arguments {
  std::uint64_t seed = 1;
  std::uint64_t seeds = 1;
  std::uint64_t cuts = 0;
  const Scenario* scenario = nullptr;
  bool keep_going = false;
  bool verbose = false;
};

bool parse_number(std::string_view text, std::uint64_t& number) {
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  return error == std::errc{} && end == text.end();
}

bool apply_option(int letter, Arguments& arguments) {
  switch (letter) {
    case 's':
      return parse_number(optarg, arguments.seed);
    case 'n':
      return parse_number(optarg, arguments.seeds);
    case 'c':
      return parse_number(optarg, arguments.cuts);
    case 'S':
      for (const Scenario& scenario : all_scenarios()) {
        if (scenario.name == optarg) arguments.scenario = &scenario;
      }
      return arguments.scenario != nullptr;
    case 'k':
      arguments.keep_going = true;
      return true;
    case 'v':
      arguments.verbose = true;
      return true;
    default:
      return false;
  }
}

std::optional<Arguments> parse_arguments(int argc, char** argv) {
  constexpr std::array<option, 7> kOptions{{{"seed", required_argument, nullptr, 's'},
                                            {"seeds", required_argument, nullptr, 'n'},
                                            {"cuts", required_argument, nullptr, 'c'},
                                            {"scenario", required_argument, nullptr, 'S'},
                                            {"keep-going", no_argument, nullptr, 'k'},
                                            {"verbose", no_argument, nullptr, 'v'}}};
  Arguments arguments;
  while (true) {
    const int letter = getopt_long(argc, argv, "", kOptions.data(), nullptr);
    if (letter == -1) return optind == argc ? std::optional(arguments) : std::nullopt;
    if (!apply_option(letter, arguments)) return std::nullopt;
  }
}

/// A scenario without power cuts could never reach its goal.
constexpr std::uint64_t kMaxSeedsWithoutCuts = 100;

int run_seeds(const Arguments& arguments) {
  Tally tally;
  std::uint64_t failures = 0;
  for (std::uint64_t done = 0; done < arguments.seeds || tally[Tally::kPowerCuts] < arguments.cuts;
       ++done) {
    if (done >= std::max(arguments.seeds, kMaxSeedsWithoutCuts) && tally[Tally::kPowerCuts] == 0) {
      fmt::print(stderr, "varve-simulate: this scenario cuts no power; use --seeds, not --cuts\n");
      return 2;
    }
    const std::uint64_t seed = arguments.seed + done;
    const Scenario& scenario =
        arguments.scenario != nullptr ? *arguments.scenario : scenario_for(seed);
    if (const auto violation = attempt(scenario, {seed, tally, arguments.verbose})) {
      fmt::print("FAILED: {}", *violation);
      ++failures;
      if (!arguments.keep_going) return 1;
    }
  }
  for (const auto& [event, count] : tally.events()) fmt::print("{:>10} {}\n", count, event);
  return failures == 0 ? 0 : 1;
}

}  // namespace
}  // namespace varve::sim

int main(int argc, char** argv) {
  // The trace must be complete when a broken invariant aborts the process.
  std::ignore = std::setvbuf(stdout, nullptr, _IOLBF, 0);
  if (const auto arguments = varve::sim::parse_arguments(argc, argv)) {
    return varve::sim::run_seeds(*arguments);
  }
  std::string names;
  for (const auto& scenario : varve::sim::all_scenarios()) {
    names += fmt::format(" {}", scenario.name);
  }
  fmt::print(stderr, varve::sim::kUsage, names);
  return 2;
}
