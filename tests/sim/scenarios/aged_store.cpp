// Cleaning with logged moves, and tidying, lose nothing.
#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

constexpr const char* kAged = "aged";

Style overwriting_style(Random& random, std::uint64_t volume_bytes) {
  Style style = Style::pick(random);
  style.max_write_bytes = random.one_of({8 * kKiB, 24 * kKiB, 70 * kKiB});
  style.max_calls_per_lane = 20;
  style.busy_bytes = volume_bytes;
  style.incompressible_percent = 95;
  style.zero_percent = style.future_percent = style.lease_percent = 0;
  style.command_percent = random.one_of<std::uint64_t>({0, 3, 10});
  style.max_volumes = style.max_snapshots = 1;
  for (const Verb verb : {Verb::grow, Verb::remove, Verb::lease}) {
    style.verb_weights.at(raw(verb)) = 0;
  }
  return style;
}

void count_moves(Simulation& sim) {
  for (const Record& record : find_records(sim.rig().disk())) {
    for (const Entry& entry : record.entries) {
      const auto* move = std::get_if<Move>(&entry);
      if (move == nullptr) continue;
      sim.tally().count(move->extent.is_data() ? "logged moves" : "logged discards");
    }
  }
}

/// Spreads the first MiB of the volume over the disk.
void scatter(Simulation& sim) {
  if (!sim.model().volumes.contains(kAged)) return;
  const std::optional<Target> target = sim.model().staging_of(kAged);
  if (!target || sim.model().volumes.at(kAged).staging.size < 2 * kMiB) return;
  for (std::uint64_t at = 0; at < kMiB; at += kWindowBytes) {
    std::ignore = sim.write(*target, {at + sim.random().below(kWindowBytes / 2), kBlockBytes});
    std::ignore = sim.write(*target, {kMiB + (at / 2), 80 * kKiB});
  }
}

/// Prefetching is reading in order, so it gives the tidier work.
void tidy_until_crash(Simulation& sim) {
  Rig& rig = sim.rig();
  scatter(sim);
  sim.await_idle();
  if (const auto disk = sim.store().attach({.name = kAged})) {
    must(rig.run((*disk)->prefetch({0, (*disk)->size()})), "prefetch");
  }
  const std::uint64_t tidied_bytes = sim.store().info().tidied_bytes;
  rig.arm(Crash::power_cut, sim.random().between(1, 16));
  rig.run(rig.executor().sleep(std::chrono::seconds(10)));
  if (!rig.has_crashed()) {
    rig.crash(Crash::power_cut);
  } else if (rig.final_report().tidied_bytes > tidied_bytes) {
    sim.tally().count("crashes while tidying");
  }
  count_crash(sim, Crash::power_cut);
  recover_from(sim, Crash::power_cut);
}

}  // namespace

void run_aged(const Trial& trial) {
  Random chance(trial.seed);
  Hardware hardware = Hardware::pick(chance);
  hardware.store_bytes = 64 * kTinySegmentBytes;
  hardware.memory_bytes = chance.one_of({2 * kMiB, 64 * kMiB, 64 * kMiB});
  const std::uint64_t volume_bytes = chance.between(2, 9) * kMiB;
  Simulation sim(trial, hardware, overwriting_style(chance, volume_bytes));
  must(sim.order({.verb = Verb::create, .name = kAged, .size_bytes = volume_bytes}), "create");
  for (std::uint64_t at = 0; at < volume_bytes; at += 512 * kKiB) {
    must(sim.write({kAged}, {at, 512 * kKiB}), "write");
  }
  for (int life = 0; life < 10; ++life) {
    sim.work(chance.below(12));
    if (chance.percent(30)) tidy_until_crash(sim);
    const Crash crash = work_until_crash(sim);
    count_moves(sim);
    recover_from(sim, crash);
  }
  sim.check();
  sim.verify_no_leak();
}

}  // namespace varve::sim
