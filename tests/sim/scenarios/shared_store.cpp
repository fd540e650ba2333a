// A reservation holds in a store that others have filled, and a quota fills only its own volume.
#include <numeric>

#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

constexpr const char* kReserved = "reserved";
constexpr const char* kBounded = "bounded";
constexpr const char* kGreedy = "greedy";
constexpr std::uint64_t kThinBytes = 64 * kMiB;

void crash_and_recover(Simulation& sim) {
  const Crash crash = sim.random().one_of({Crash::kill, Crash::power_cut});
  sim.rig().crash(crash);
  count_crash(sim, crash);
  recover_from(sim, crash);
}

/// Goes on from `at`, until even a small write is refused.
void fill_volume(Simulation& sim, const char* volume, std::uint64_t& at) {
  for (const std::uint64_t most : {128 * kKiB, 2 * kKiB}) {
    for (Range range{at, most}; sim.write({volume}, range);) {
      at = range.end();
      require(at < kThinBytes / 2, "{} takes more than it has room for", volume);
      range = {at, sim.random().between(most / 2, most)};
    }
  }
}

/// Sector by sector and out of order, which costs the most. The others take what they can
/// meanwhile.
void overwrite_reserved(Simulation& sim, std::uint64_t bytes, std::uint64_t& greedy_end) {
  std::vector<std::uint64_t> sectors(bytes / kSectorBytes);
  std::iota(sectors.begin(), sectors.end(), 0);
  for (std::size_t left = sectors.size(); left > 0; --left) {
    const std::uint64_t sector =
        std::exchange(sectors[sim.random().below(left)], sectors[left - 1]);
    must(sim.write({kReserved}, {sector * kSectorBytes, kSectorBytes}), "a reserved write");
    if (sim.random().below(sectors.size()) == 0) crash_and_recover(sim);
    if (sim.random().below(sectors.size()) < 2) fill_volume(sim, kGreedy, greedy_end);
  }
}

std::uint64_t used_by(Simulation& sim, const char* name) {
  sim.await_idle();
  VolumeInfo volume = must(sim.store().volume(name), "a volume");
  const auto measure = [&]() -> Task<Result<>> {
    co_await sim.store().measure({&volume, 1});
    co_return Result<>();
  };
  must(sim.rig().run(measure()), "measuring");
  return volume.used_bytes.value_or(UINT64_MAX);
}

void exercise_quota(Simulation& sim, std::uint64_t quota) {
  const auto order = [&](Verb verb, std::optional<Epoch> epoch = {}) {
    must(sim.order({.verb = verb, .name = kBounded, .epoch = epoch, .force = true}), name_of(verb));
  };
  for (int round = 0; round < 2; ++round) {
    std::uint64_t end = 0;
    fill_volume(sim, kBounded, end);
    const std::uint64_t used = used_by(sim, kBounded);
    require(used <= quota && used + (4 * kKiB) > quota, "{} bytes fill a quota of {}", used, quota);
    must(sim.write({kGreedy}, {0, 64 * kKiB}), "a write beside a full quota");
    must(sim.flush(), "flush");
    crash_and_recover(sim);
    require(!sim.write({kBounded}, {end, 8 * kKiB}), "a crash has lifted the quota");
    if (sim.random().percent(50)) {
      order(Verb::abort);
      continue;
    }
    order(Verb::commit);
    must(sim.zero({kBounded}, {0, kThinBytes}), "a trim");
    require(!sim.write({kBounded}, {0, 8 * kKiB}), "the quota leaves out a snapshot");
    order(Verb::commit);
    order(Verb::drop, Epoch{raw(sim.model().shard(kBounded).hce) - 1});
  }
  sim.tally().count("quotas that were filled");
}

}  // namespace

void run_full_with_limits(const Trial& trial) {
  Simulation sim(trial);
  sim.allowed.limited = true;
  while (!sim.model().volumes.empty()) sim.remove_one();
  const std::uint64_t free = sim.store().info().free_bytes;
  const std::uint64_t reserved = round_down(std::min(free / 5, kMiB), kSectorBytes);
  const bool is_full = sim.random().percent(70);
  const std::uint64_t quota = free / 8;
  for (const auto& [name, size, settings] : {std::tuple{kReserved, is_full ? reserved : kThinBytes,
                                                        Settings(kReserve, {reserved, is_full})},
                                             {kBounded, kThinBytes, Settings(kQuota, quota)},
                                             {kGreedy, kThinBytes, Settings()}}) {
    must(sim.order({.verb = Verb::create, .name = name, .size_bytes = size, .settings = settings}),
         "create");
  }
  exercise_quota(sim, quota);

  // A snapshot makes each overwrite add to the history too.
  must(sim.write({kReserved}, {0, std::min(reserved, 256 * kKiB)}), "a write");
  must(sim.order({.verb = Verb::commit, .name = kReserved}), "a commit with room to spare");
  std::uint64_t greedy_end = 0;
  fill_volume(sim, kGreedy, greedy_end);
  for (int round = 0; round < 2; ++round) overwrite_reserved(sim, reserved, greedy_end);
  require(!sim.order({.verb = Verb::commit, .name = kReserved}), "a commit broke a reservation");
  must(sim.order({.verb = Verb::remove, .name = kGreedy, .force = true}), "remove");
  must(sim.order({.verb = Verb::commit, .name = kReserved}), "a commit after space was freed");
  sim.verify();
  trial.tally.count("reservations that held");

  for (int life = 0; life < 3; ++life) recover_from(sim, work_until_crash(sim));
  sim.restart();
  sim.verify_no_leak();
  require(sim.store().info().reserved_bytes == 0, "an emptied store still sets space aside");
}

}  // namespace varve::sim
