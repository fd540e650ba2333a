// Scenarios on healthy hardware: the epoch rules, and power cuts.
#include "store/api/limits.h"
#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

constexpr std::uint64_t kLives = 40;

Crash pick_crash(Random& random) { return random.percent(85) ? Crash::power_cut : Crash::kill; }

}  // namespace

void count_crash(Simulation& sim, Crash crash) {
  sim.tally().count(crash == Crash::kill ? "kills" : Tally::kPowerCuts);
  const StoreInfo& info = sim.rig().final_report();
  if (info.reclaiming) sim.tally().count("crashes while reclaiming or flattening");
  if (info.size_bytes > 0 && info.free_bytes < kTinySegmentBytes) {
    sim.tally().count("crashes of a full store");
  }
}

Crash work_until_crash(Simulation& sim) {
  Random& random = sim.random();
  const Crash crash = pick_crash(random);
  sim.rig().arm(crash, random.percent(50) ? random.between(1, 100) : random.skewed(400));
  sim.work(random.percent(10) ? random.below(4) : 100);
  if (!sim.rig().has_crashed() && random.percent(30)) sim.stop();
  if (!sim.rig().has_crashed()) sim.rig().crash(crash);

  count_crash(sim, crash);
  if (sim.was_in_command()) sim.tally().count("crashes in a command");
  return crash;
}

void recover_from(Simulation& sim, Crash crash, const std::string& disk) {
  Random& random = sim.random();
  Rig& rig = sim.rig();
  sim.stop();
  if (crash == Crash::power_cut && random.percent(10)) {
    sim.inspect(disk);
    sim.tally().count("second opens");
  }
  while (true) {
    crash = pick_crash(random);
    if (random.percent(25)) rig.arm(crash, random.skewed(24));
    const bool started = sim.start(disk);
    rig.disarm();
    if (started) break;
    count_crash(sim, crash);
    sim.tally().count("crashes in recovery");
    sim.stop();
  }
  sim.resume();
  if (random.percent(25)) sim.check();
}

void write_durably(Simulation& sim) {
  const Target target{"marker"};
  sim.end_lease(target.volume);
  if (!sim.model().volumes.contains(target.volume)) {
    const Command create{.verb = Verb::create, .name = target.volume, .size_bytes = kMiB};
    while (!sim.order(create)) {
      sim.remove_one();
      sim.await_idle();
    }
  }
  if (!sim.write(target, {0, 100})) must(sim.zero(target, {0, kSectorBytes}), "zeroing");
  must(sim.flush(), "flush");
}

void run_epochs(const Trial& trial) {
  Simulation sim(trial);
  sim.every_diff = true;
  for (int step = 0; step < 40; ++step) {
    sim.work(sim.random().skewed(16));
    if (sim.random().percent(15)) {
      sim.restart();
      trial.tally.count("clean restarts");
    } else {
      sim.verify();
    }
    if (sim.random().percent(10)) sim.await_idle();
    if (sim.random().percent(10)) sim.check();
  }
  sim.verify_no_leak();
}

void run_power(const Trial& trial) {
  Simulation sim(trial);
  for (std::uint64_t life = 0; life < kLives; ++life) recover_from(sim, work_until_crash(sim));
  sim.check();
  sim.verify_no_leak();
  trial.tally.count("MiB written", sim.rig().disk().counters.bytes_written / kMiB);
}

void run_deep(const Trial& trial) {
  // An interior page has room for fewer children than this, and every page is stored twice.
  constexpr std::uint64_t kThreeLevelBytes = 2 * kBlockBytes * 400;
  Random chance(trial.seed);
  Hardware hardware = Hardware::pick(chance);
  hardware.store_bytes = 48 * kMiB;
  Style style = Style::pick(chance);
  style.max_write_bytes = 100;
  style.max_calls_per_lane = 60;
  style.max_volumes = style.max_snapshots = 1;
  style.verb_weights.at(raw(Verb::grow)) = style.verb_weights.at(raw(Verb::remove)) = 0;
  Simulation sim(trial, hardware, style);
  must(sim.order({.verb = Verb::create, .name = "deep", .size_bytes = kMaxVolumeBytes}), "create");

  const Target target{"deep", Epoch{chance.between(1, 2)}};
  for (std::uint64_t at = 0; sim.store().info().index_bytes < kThreeLevelBytes;) {
    for (int writes = 0; writes < 500; ++writes) {
      at += chance.percent(10) ? chance.below(kMaxVolumeBytes >> 14U) : chance.between(20, 300);
      must(sim.write(target, {at, chance.between(1, 16)}), "write");
    }
    must(sim.flush(), "flush");
    sim.await_idle();
  }
  for (int life = 0; life < 6; ++life) recover_from(sim, work_until_crash(sim));
  sim.verify_no_leak();
}

}  // namespace varve::sim
