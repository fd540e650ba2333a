// A damaged record header costs neither data nor space.
#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

/// Some come in a row, so that no echo stands in for them.
void damage_headers(Simulation& sim) {
  Random& random = sim.random();
  const auto percent = random.one_of<std::uint64_t>({2, 20, 100});
  for (const Record& record : find_records(sim.rig().disk())) {
    if (!random.percent(percent)) continue;
    sim.rig().disk().flip_bit(raw(record.header.address) + random.below(sizeof(RecordHeader)), 0);
  }
}

void scrub_until_crash(Simulation& sim) {
  sim.rig().arm(Crash::power_cut, sim.random().skewed(300));
  sim.work_during(Chore::scrub);
  if (!sim.rig().has_crashed()) sim.rig().crash(Crash::power_cut);
  count_crash(sim, Crash::power_cut);
  recover_from(sim, Crash::power_cut);
}

}  // namespace

std::vector<Record> find_records(const SimDisk& disk) {
  std::vector<Record> records;
  for (const std::uint64_t at : disk.written_blocks()) {
    RecordHeader header;
    disk.peek(at, std::as_writable_bytes(std::span(&header, 1)));
    if (header.magic != kRecordMagic || header.address != DeviceOffset{at} ||
        header.record_bytes() > kTinySegmentBytes - (at % kTinySegmentBytes)) {
      continue;
    }
    const Buffer bytes(header.record_bytes());
    disk.peek(at, bytes.bytes());
    if (auto record = decode_record(header, bytes.bytes())) records.push_back(std::move(*record));
  }
  return records;
}

void run_headers(const Trial& trial) {
  Simulation sim(trial);
  Random& random = sim.random();
  for (int times = 0; times < 3; ++times) {
    sim.work(random.between(5, 40));
    sim.stop();
    damage_headers(sim);
    sim.allowed.blemished = true;
    sim.restart();
    sim.work(random.below(20));
    for (std::uint64_t lives = random.below(3); lives > 0; --lives) scrub_until_crash(sim);
    const CheckReport report = sim.check(true);
    require(report.damage_repaired == report.damage_found, "scrub repaired {} of {} findings",
            report.damage_repaired, report.damage_found);
    trial.tally.count("segments that scrub emptied", report.damage_repaired);
    sim.allowed.blemished = false;
    sim.check();
    sim.verify();
  }
  sim.rig().has_stuck_segment = false;
  sim.verify_no_leak();
}

}  // namespace varve::sim
