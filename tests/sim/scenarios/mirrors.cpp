// Scenarios with two halves.
#include <algorithm>

#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

std::size_t halves_in_state(const StoreInfo& info, HalfInfo::State state) {
  return static_cast<std::size_t>(std::ranges::count(info.halves, state, &HalfInfo::state));
}

bool is_mirrored(const StoreInfo& info) {
  return halves_in_state(info, HalfInfo::State::current) == 2;
}

std::string either_disk(Random& random) { return random.one_of({kFirstDisk, kSecondDisk}); }

std::string other_disk(const std::string& disk) {
  return disk == kFirstDisk ? kSecondDisk : kFirstDisk;
}

void verify_each_alone(Simulation& sim) {
  sim.verify_alone(kFirstDisk);
  sim.verify_alone(kSecondDisk);
  sim.tally().count("mirrors compared");
}

/// Attaches or detaches the mirror, with a power cut that may come first.
void change_mirror(Simulation& sim) {
  const bool has_two = sim.store().info().halves.size() == 2;
  sim.rig().arm(Crash::power_cut, sim.random().skewed(300));
  const bool heard = sim.work_during(has_two ? Chore::detach_mirror : Chore::attach_mirror);
  if (sim.rig().has_crashed()) {
    sim.tally().count(Tally::kPowerCuts);
    recover_from(sim, Crash::power_cut);
  } else {
    recover_from(sim, work_until_crash(sim));
  }
  require(!heard || sim.store().info().halves.size() == (has_two ? 1 : 2),
          "a crash undid a change of mirror");
}

/// Runs without one half for a life, then plugs the stale half in again.
void lose_one_half(Simulation& sim, Crash crash) {
  const std::string survivor = either_disk(sim.random());
  const std::uint64_t warnings = sim.rig().warnings;
  sim.rig().unplugged = {other_disk(survivor)};
  recover_from(sim, crash, survivor);
  require(halves_in_state(sim.store().info(), HalfInfo::State::missing) == 1 &&
              sim.rig().warnings > warnings,
          "the store does not say that a copy is missing");
  crash = work_until_crash(sim);
  sim.rig().unplugged.clear();
  recover_from(sim, crash, either_disk(sim.random()));
  sim.tally().count("stale copies plugged in");
}

Fault pick_silent_fault(const Io& io, Random& random) {
  if (io.kind == IoKind::read) return random.one_of({Fault::flipped, Fault::error});
  // A disk that loses its superblock in every place looks like a restored backup, which is never
  // overwritten.
  if (io.kind != IoKind::write || io.offset < 2 * kBlockBytes) return Fault::none;
  return random.one_of({Fault::flipped, Fault::lost, Fault::misdirected});
}

void scrub_and_compare(Simulation& sim) {
  must(sim.flush(), "flush");
  sim.allowed.blemished = true;
  const CheckReport report = sim.check(true);
  sim.allowed.blemished = false;
  require(report.damage_repaired == report.damage_found, "scrub repaired {} of {} findings",
          report.damage_repaired, report.damage_found);
  sim.tally().count("repairs by scrub", report.damage_repaired);
  sim.check();
  sim.restart();
  verify_each_alone(sim);
}

void suffer_silent_faults(Simulation& sim, const std::string& bad_disk) {
  const auto percent = sim.random().one_of<std::uint64_t>({1, 5, 20});
  sim.allowed.blemished = true;
  for (int life = 0; life < 4; ++life) {
    sim.rig().saboteur = [&](const std::string& disk, const Io& io) {
      const bool strikes = disk == bad_disk && sim.random().percent(percent);
      return strikes ? pick_silent_fault(io, sim.random()) : Fault::none;
    };
    sim.work(8);
    sim.verify();
    sim.tally().count("bad reads healed", sim.store().info().checksum_errors);
    const Crash crash = work_until_crash(sim);
    sim.rig().saboteur = nullptr;
    recover_from(sim, crash, other_disk(bad_disk));
  }
  sim.allowed.blemished = false;
}

void suffer_dead_half(Simulation& sim, const std::string& bad_disk) {
  const IoKind kind = sim.random().one_of({IoKind::write, IoKind::sync});
  bool struck = false;
  sim.rig().saboteur = [&](const std::string& disk, const Io& io) {
    const bool strikes = disk == bad_disk && io.kind == kind && sim.random().percent(20);
    struck = struck || strikes;
    return strikes ? Fault::error : Fault::none;
  };
  while (!struck) sim.work(2);
  write_durably(sim);
  const StoreInfo info = sim.store().info();
  require(info.failure.empty() && !is_mirrored(info), "the store does not go on with one copy");
  const Crash crash = work_until_crash(sim);
  sim.rig().saboteur = nullptr;
  recover_from(sim, crash, either_disk(sim.random()));
  sim.tally().count("copies that failed");
}

}  // namespace

void await_mirror(Simulation& sim) {
  for (int waits = 0; !is_mirrored(sim.store().info()); ++waits) {
    require(waits < 1000, "the stale copy is never brought up to date");
    sim.rig().run(sim.rig().executor().sleep(std::chrono::milliseconds(50)));
  }
  // A half is called current as soon as it is read from, just before its superblock says so.
  sim.rig().run(sim.rig().executor().sleep(std::chrono::milliseconds(100)));
}

void attach_mirror(Simulation& sim) {
  sim.work_during(Chore::attach_mirror);
  require(is_mirrored(sim.store().info()), "attach returned before the mirror was current");
  must(sim.flush(), "flush");
}

void run_mirror(const Trial& trial) {
  Simulation sim(trial);
  sim.work(sim.random().below(10));
  attach_mirror(sim);
  for (int life = 0; life < 16; ++life) {
    const std::size_t halves = sim.store().info().halves.size();
    if (halves == 1 || sim.random().percent(10)) {
      if (halves == 2) await_mirror(sim);
      change_mirror(sim);
      continue;
    }
    if (is_mirrored(sim.store().info()) || sim.random().percent(50)) await_mirror(sim);
    const bool was_mirrored = is_mirrored(sim.store().info());
    if (was_mirrored && sim.random().percent(60)) verify_each_alone(sim);
    const Crash crash = work_until_crash(sim);
    if (was_mirrored && sim.random().percent(20)) {
      lose_one_half(sim, crash);
    } else {
      recover_from(sim, crash, was_mirrored ? either_disk(sim.random()) : kFirstDisk);
    }
  }
  sim.verify_no_leak();
}

void run_split(const Trial& trial) {
  Simulation sim(trial);
  attach_mirror(sim);
  sim.work(5);
  sim.stop();
  Rig& rig = sim.rig();
  for (const std::string disk : {kFirstDisk, kSecondDisk}) {
    rig.unplugged = {other_disk(disk)};
    must(rig.open(disk), "opening one copy");
    must(rig.run(rig.store().start()), "starting one copy");
    must(rig.run(rig.store().grow(rig.store().info().size_bytes + kTinySegmentBytes)), "grow");
    if (sim.random().percent(50)) rig.crash(Crash::power_cut);
    std::ignore = rig.close();
  }
  rig.unplugged.clear();
  for (const std::string disk : {kFirstDisk, kSecondDisk}) {
    require(!rig.open(disk), "two copies that were each written alone were opened together");
  }
}

void run_healing(const Trial& trial) {
  Simulation sim(trial);
  attach_mirror(sim);
  const std::string bad_disk = either_disk(sim.random());
  if (sim.random().percent(70)) {
    suffer_silent_faults(sim, bad_disk);
  } else {
    suffer_dead_half(sim, bad_disk);
  }
  await_mirror(sim);
  scrub_and_compare(sim);
  sim.verify_no_leak();
}

}  // namespace varve::sim
