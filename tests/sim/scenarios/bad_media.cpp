// Scenarios in which the only device is damaged, or fails.
#include <algorithm>

#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

/// Patchy data packs so well that one block can hold parts of several whole windows.
constexpr std::uint64_t kMaxHurtBytes = 512 * kKiB;

/// Records the blocks that calls of one kind touch, for as long as it lives.
class BlockWatch {
 public:
  BlockWatch(Rig& rig, IoKind kind) : rig_(rig) {
    rig.saboteur = [this, kind](const std::string&, const Io& io) {
      for (std::uint64_t at = io.offset; io.kind == kind && at < io.offset + io.length;
           at += kBlockBytes) {
        blocks.insert(at - at % kBlockBytes);
      }
      return Fault::none;
    };
  }
  BlockWatch(const BlockWatch&) = delete;
  BlockWatch& operator=(const BlockWatch&) = delete;
  ~BlockWatch() { rig_.saboteur = nullptr; }

  std::set<std::uint64_t> blocks;

 private:
  Rig& rig_;
};

/// Blocks by what they are good for: recovery, serving the volumes, or maybe nothing. Drawing a
/// kind first gives superblocks, index pages and record headers their share.
std::vector<std::vector<std::uint64_t>> find_targets(Simulation& sim,
                                                     const std::set<std::uint64_t>& spared) {
  std::vector<std::vector<std::uint64_t>> kinds;
  Rig probe(sim.rig(), {kFirstDisk});
  const auto add_kind = [&](const auto& is_member) {
    std::vector<std::uint64_t> blocks = probe.disk().written_blocks();
    std::erase_if(blocks, [&](std::uint64_t at) { return spared.contains(at) || !is_member(at); });
    if (!blocks.empty()) kinds.push_back(std::move(blocks));
  };
  BlockWatch watch(probe, IoKind::read);
  const auto was_read = [&](std::uint64_t at) { return watch.blocks.contains(at); };
  must(probe.open(), "open");
  add_kind(was_read);
  watch.blocks.clear();
  Model expected = sim.model();
  verify_store(probe, expected, {});
  add_kind(was_read);
  add_kind([](std::uint64_t) { return true; });
  return kinds;
}

void damage_block(Rig& rig, std::uint64_t block) {
  Random& random = rig.random();
  SimDisk& disk = rig.disk();
  const std::uint64_t how = random.below(6);
  rig.trace("damage of kind {} to the block at {}", how, block);
  Buffer bytes = Buffer::zeroed(kBlockBytes);
  if (how == 0) {
    disk.make_unreadable(block);
    // Just past the log's end this could hide a flushed record, so the store asks before it starts.
    rig.accept_log_loss = true;
  } else if (how <= 2) {
    disk.flip_bit(block + random.skewed(kBlockBytes) - 1, static_cast<unsigned>(random.below(8)));
  } else {
    const std::vector<std::uint64_t> others = disk.written_blocks();
    if (how == 3) random.fill(bytes.bytes());
    if (how == 4) disk.peek(random.pick(others), bytes.bytes());
    disk.poke(block, bytes.bytes());
  }
}

bool names_failed_read(const Damage& damage, const FailedRead& failed_read, const Model& model) {
  const ExportName& name = failed_read.name;
  if (damage.volume != name.name || intersect(damage.range, failed_read.range).length == 0) {
    return false;
  }
  return std::ranges::any_of(damage.epochs, [&](Epoch epoch) {
    if (name.kind == ExportName::Kind::snapshot) return epoch == name.epoch;
    const Epoch staging = model.shard(name.name).staging;
    return epoch >= staging && epoch <= std::max(staging, name.epoch);
  });
}

/// Reads fail just where check() says that they are hurt.
void verify_findings(Rig& rig, const Model& model, const std::vector<FailedRead>& failed_reads) {
  const CheckReport report = must(rig.run(rig.store().check({})), "check");
  for (const Damage& damage : report.damage) {
    rig.trace("check: {} ({} at {}+{}, {} epochs)", damage.what, damage.volume, damage.range.offset,
              damage.range.length, damage.epochs.size());
  }
  for (const FailedRead& failed_read : failed_reads) {
    require(std::ranges::any_of(report.damage,
                                [&](const Damage& damage) {
                                  return names_failed_read(damage, failed_read, model);
                                }),
            "check does not name {} at {}+{}", to_string(failed_read.name),
            failed_read.range.offset, failed_read.range.length);
  }
}

void survive_damage(Simulation& sim, std::uint64_t block) {
  Rig victim(sim.rig(), {kFirstDisk});
  damage_block(victim, block);
  must(victim.open(), "opening a store with one damaged block");
  if (sim.random().percent(70)) must(victim.run(victim.store().start()), "starting it");
  Model expected = sim.model();
  const std::vector<FailedRead> failed_reads = verify_store(victim, expected, {.damaged = true});

  std::map<std::string, std::uint64_t> hurt_bytes;
  for (const auto& [name, range] : failed_reads) {
    require((hurt_bytes[to_string(name)] += range.length) <= kMaxHurtBytes,
            "one damaged block takes too much of {} along", to_string(name));
  }
  verify_findings(victim, expected, failed_reads);
  sim.tally().count(failed_reads.empty() ? "damaged blocks that hurt nothing"
                                         : "damaged blocks that gave errors");
}

/// The store goes on working around damage, cleaning included, and can be rid of it.
void live_with_damage(Simulation& sim) {
  for (int step = 0; step < 3; ++step) {
    sim.work(15);
    sim.restart();
  }
  verify_findings(sim.rig(), sim.model(), sim.verify());
  sim.verify_no_leak();
}

void require_read_only(Simulation& sim) {
  Rig& rig = sim.rig();
  Store& store = sim.store();
  rig.run(rig.executor().sleep(std::chrono::seconds(1)));
  require(!store.info().failure.empty() && rig.warnings > 0, "the store does not say what failed");
  sim.verify();
  for (const VolumeInfo& volume : store.volumes()) {
    const std::unique_ptr<Disk> disk = must(store.attach({volume.name}), "attach");
    const Buffer data = Buffer::zeroed(1);
    require(!rig.run(disk->write(0, data.bytes())), "a failed store took a write");
    require(!rig.run(disk->flush()) && !rig.run(store.flush(volume.name, {})) &&
                !rig.run(store.commit(volume.name, {})),
            "a failed store reported durability");
  }
}

}  // namespace

void run_damage(const Trial& trial) {
  Simulation sim(trial);
  sim.work(sim.random().between(5, 60));
  write_durably(sim);
  sim.verify();
  std::set<std::uint64_t> last_flush;
  if (sim.random().percent(60)) {
    // Damage to the last flush before a crash looks like a torn tail, so that flush is spared.
    BlockWatch watch(sim.rig(), IoKind::write);
    write_durably(sim);
    sim.rig().crash(Crash::power_cut);
    last_flush = watch.blocks;
  }
  sim.stop();

  const auto targets = find_targets(sim, last_flush);
  const auto pick_block = [&] { return sim.random().pick(sim.random().pick(targets)); };
  for (int victims = 0; victims < 10; ++victims) survive_damage(sim, pick_block());
  damage_block(sim.rig(), pick_block());
  sim.allowed.damaged = true;
  sim.restart();
  live_with_damage(sim);
}

void run_flaky(const Trial& trial) {
  Simulation sim(trial);
  Random& random = sim.random();
  sim.work(random.below(30));
  const IoKind kind = random.percent(75) ? IoKind::write : IoKind::read;
  const Fault fault = kind == IoKind::read
                          ? random.one_of({Fault::flipped, Fault::error})
                          : random.one_of({Fault::flipped, Fault::lost, Fault::misdirected});
  std::uint64_t calls_left = random.between(1, 40);
  sim.allowed.damaged = true;
  sim.rig().saboteur = [&](const std::string&, const Io& io) {
    return io.kind == kind && runs_out(calls_left) ? fault : Fault::none;
  };
  while (calls_left > 0) {
    sim.work(3);
    sim.verify();
  }
  sim.rig().saboteur = nullptr;
  trial.tally.count("silent faults");
  live_with_damage(sim);
}

void run_failure(const Trial& trial) {
  Simulation sim(trial);
  Random& random = sim.random();
  for (int life = 0; life < 5; ++life) {
    const IoKind kind = random.one_of({IoKind::write, IoKind::sync});
    std::uint64_t calls_left = random.between(1, 60);
    sim.rig().warnings = 0;
    sim.rig().saboteur = [&](const std::string&, const Io& io) {
      if (io.kind != kind || !runs_out(calls_left)) return Fault::none;
      sim.allowed.failed = true;
      return Fault::error;
    };
    while (!sim.allowed.failed) sim.work(1);
    sim.rig().saboteur = nullptr;
    require_read_only(sim);
    trial.tally.count(kind == IoKind::sync ? "failed syncs" : "failed writes");
    sim.stop();
    sim.rig().crash(Crash::power_cut);
    trial.tally.count(Tally::kPowerCuts);
    recover_from(sim, Crash::power_cut);
  }
  sim.verify_no_leak();
}

}  // namespace varve::sim
