// A full store always has a way out.
#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

constexpr const char* kFilled = "filled";
constexpr std::uint64_t kFilledBytes = 64 * kMiB;

enum class WayOut : std::uint8_t { trim, abort, drop, remove };

/// Writes until even a small write is refused, after reclaiming has had its chance.
void fill_up(Simulation& sim, const Target& target) {
  Random& random = sim.random();
  const auto most = random.one_of<std::uint64_t>({8 * kKiB, 64 * kKiB, 512 * kKiB});
  std::uint64_t at = 0;
  for (const std::uint64_t length : {most, std::uint64_t{2 * kKiB}}) {
    for (int refusals = 0; refusals < 2;) {
      const Range range{at, random.between(length / 2, length)};
      at = range.end() + random.below(2) * random.below(kBlockBytes);
      require(at < kFilledBytes / 2, "the store takes more than it has room for");
      if (sim.write(target, range)) continue;
      ++refusals;
      sim.await_idle();
    }
  }
}

/// Everything but writing works on a full store, before a crash and after it.
void exercise_full_store(Simulation& sim) {
  Random& random = sim.random();
  for (std::uint64_t steps = random.below(12); steps > 0; --steps) {
    switch (random.below(4)) {
      case 0:
        must(sim.flush(), "flush");
        break;
      case 1:
        must(sim.zero({kFilled}, {random.below(kMiB), kSectorBytes}), "a trim");
        break;
      case 2:
        must(sim.order({.verb = Verb::flush, .name = kFilled}), "flush");
        break;
      default:
        const Crash crash = random.one_of({Crash::kill, Crash::power_cut});
        sim.rig().crash(crash);
        count_crash(sim, crash);
        recover_from(sim, crash);
    }
  }
}

void take_way_out(Simulation& sim, WayOut way) {
  const auto order = [&](Verb verb, std::optional<Epoch> epoch = {}) {
    must(sim.order({.verb = verb, .name = kFilled, .epoch = epoch, .force = true}), name_of(verb));
  };
  switch (way) {
    case WayOut::trim:
      must(sim.zero({kFilled}, {0, kFilledBytes}), "a trim");
      break;
    case WayOut::abort:
      order(Verb::abort);
      break;
    case WayOut::drop:
      order(Verb::commit);
      exercise_full_store(sim);
      must(sim.zero({kFilled}, {0, kFilledBytes}), "a trim");
      order(Verb::commit);
      order(Verb::drop, Epoch{raw(sim.model().shard(kFilled).hce) - 1});
      break;
    case WayOut::remove:
      order(Verb::remove);
      sim.await_idle();
      must(sim.order({.verb = Verb::create, .name = kFilled, .size_bytes = kFilledBytes}),
           "create");
      break;
  }
}

}  // namespace

void run_full(const Trial& trial) {
  if (trial.seed % 4 == 0) return run_full_with_limits(trial);
  Random chance(trial.seed);
  Hardware hardware = Hardware::pick(chance);
  const bool host_fills = chance.percent(40);
  if (host_fills) {
    hardware.thin = true;
    hardware.store_bytes = 24 * kMiB;
  }
  Simulation sim(trial, hardware, Style::pick(chance));
  must(sim.order({.verb = Verb::create, .name = kFilled, .size_bytes = kFilledBytes}), "create");
  if (host_fills) {
    sim.rig().disk().host_free_bytes = chance.between(2 * kMiB, 6 * kMiB);
    sim.allowed.host_full = true;
  }

  for (int fills = 0; fills < 3; ++fills) {
    const WayOut way = chance.one_of({WayOut::trim, WayOut::abort, WayOut::drop, WayOut::remove});
    Target target{kFilled};
    if (way == WayOut::abort && chance.percent(50)) {
      target.epoch = next(sim.model().shard(kFilled).staging);
    }
    fill_up(sim, target);
    require(sim.rig().warnings > 0, "the store filled up without a warning");
    exercise_full_store(sim);
    take_way_out(sim, way);
    if (chance.percent(50)) sim.await_idle();
    must(sim.write({kFilled}, {0, 256 * kKiB}), "a write after space was freed");
    sim.verify();
    trial.tally.count(host_fills ? "ways out of a full host" : "ways out of a full store");
  }
  for (int life = 0; life < 3; ++life) recover_from(sim, work_until_crash(sim));
  sim.rig().disk().host_free_bytes += hardware.store_bytes;
  sim.restart();
  sim.verify_no_leak();
}

}  // namespace varve::sim
