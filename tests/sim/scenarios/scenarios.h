// The stories that the simulator can tell. Each follows entirely from its trial's seed, and throws
// a Violation if the store breaks a promise.
#pragma once

#include <span>

#include "store/format/record.h"
#include "tests/sim/run/simulation.h"

namespace varve::sim {

/// Every command and clean restarts, with every export and every diff compared.
void run_epochs(const Trial& trial);
/// Power cuts and kills, in recovery too.
void run_power(const Trial& trial);
/// The same on an index of three levels or more.
void run_deep(const Trial& trial);
/// The same with a mirror that is attached, detached, unplugged and plugged in again.
void run_mirror(const Trial& trial);
/// Two halves that each run without the other.
void run_split(const Trial& trial);
/// One damaged block at a time, on a store at rest.
void run_damage(const Trial& trial);
/// Damaged record headers, which scrub and the cleaner get rid of under load and power cuts.
void run_headers(const Trial& trial);
/// One flipped, lost or misdirected write, or one bad read, on a store at work.
void run_flaky(const Trial& trial);
/// One half of a mirror that does all of that all the time, or fails outright.
void run_healing(const Trial& trial);
/// A write or a sync that fails.
void run_failure(const Trial& trial);
/// A store, or the host under it, that fills up.
void run_full(const Trial& trial);
/// Some seeds of that have a reservation and a quota.
void run_full_with_limits(const Trial& trial);
/// Power cuts in a store that is mostly full and overwritten at random, so it cleans and tidies.
void run_aged(const Trial& trial);
/// Power cuts among clones that are split, reset and chained, and whose origins go.
void run_clones(const Trial& trial);

struct Scenario {
  std::string_view name;
  void (*run)(const Trial&);
  /// Its share of the seeds in a mixed run.
  std::uint64_t weight;
};

[[nodiscard]] std::span<const Scenario> all_scenarios();
[[nodiscard]] const Scenario& scenario_for(std::uint64_t seed);

/// Returns the violation, if any, with the way to replay it. If the process aborts meanwhile, that
/// is printed instead.
[[nodiscard]] std::optional<std::string> attempt(const Scenario& scenario, const Trial& trial);

// Steps that scenarios share.

void count_crash(Simulation& sim, Crash crash);
/// Works until a crash that comes at a random step.
Crash work_until_crash(Simulation& sim);
/// Recovers through `disk`, with more crashes on the way, and checks what it finds.
void recover_from(Simulation& sim, Crash crash, const std::string& disk = kFirstDisk);
/// Waits until both halves of a mirror are current.
void await_mirror(Simulation& sim);
void attach_mirror(Simulation& sim);
/// The sound records that the disk holds, of any age.
[[nodiscard]] std::vector<Record> find_records(const SimDisk& disk);
/// Writes a little and flushes, making room first if it must.
void write_durably(Simulation& sim);

}  // namespace varve::sim
