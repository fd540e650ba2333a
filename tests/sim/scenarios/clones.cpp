// Splitting, pruning and the shortening of chains lose nothing.
#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace varve::sim {
namespace {

constexpr std::uint64_t kChainBytes = 600 * kKiB;

Style cloning_style(Random& random) {
  Style style = Style::pick(random);
  style.busy_bytes = random.one_of({70 * kKiB, 200 * kKiB, kChainBytes});
  style.max_write_bytes = std::min(style.max_write_bytes, 150 * kKiB);
  style.command_percent = 70;
  style.lease_percent = 0;
  style.max_volumes = 5;
  style.verb_weights = {};
  for (const auto& [verb, weight] :
       std::initializer_list<std::pair<Verb, std::uint64_t>>{{Verb::commit, 12},
                                                             {Verb::clone, 8},
                                                             {Verb::drop, 8},
                                                             {Verb::split, 5},
                                                             {Verb::remove, 3},
                                                             {Verb::abort, 3},
                                                             {Verb::rollback, 3},
                                                             {Verb::reset, 2},
                                                             {Verb::resize, 1},
                                                             {Verb::rewind, 1}}) {
    style.verb_weights.at(raw(verb)) = weight;
  }
  return style;
}

/// The next command of "commit, clone, remove the old one", wherever a crash has left that.
void extend_chain(Simulation& sim, std::uint64_t& generation) {
  const Model& model = sim.model();
  const std::string name = std::prev(model.volumes.end())->first;
  if (model.volumes.size() > (model.volumes.contains("base") ? 2 : 1)) {
    const std::string old = std::prev(model.volumes.end(), 2)->first;
    std::ignore = sim.order({.verb = Verb::remove, .name = old, .force = true});
  } else if (model.shard(name).snapshots.empty()) {
    const Range range = intersect({sim.random().below(kChainBytes), sim.random().skewed(90 * kKiB)},
                                  {0, kChainBytes});
    std::ignore = sim.random().percent(20) ? sim.zero({name}, range) : sim.write({name}, range);
    std::ignore = sim.order({.verb = Verb::commit, .name = name});
  } else {
    std::ignore = sim.order(
        {.verb = Verb::clone, .name = name, .clone_name = fmt::format("link{:04}", ++generation)});
  }
}

/// Lets background work go on until a power cut.
void cut_while_resting(Simulation& sim) {
  Rig& rig = sim.rig();
  rig.arm(Crash::power_cut, sim.random().skewed(60));
  rig.run(rig.executor().sleep(std::chrono::seconds(10)));
  if (!rig.has_crashed()) rig.crash(Crash::power_cut);
  count_crash(sim, Crash::power_cut);
  recover_from(sim, Crash::power_cut);
}

void grow_chain(Simulation& sim) {
  // The chain rests on a volume that stays, or else on one that is removed like the others.
  const std::string root = sim.random().percent(50) ? "base" : "link0000";
  must(sim.order({.verb = Verb::create, .name = root, .size_bytes = kChainBytes}), "create");
  must(sim.write({root}, {0, kChainBytes}), "write");
  for (std::uint64_t generation = 0; generation < 36;) {
    extend_chain(sim, generation);
    const bool is_shortening = generation % 16 >= 1 && generation % 16 <= 3 && generation > 16;
    if (sim.random().percent(is_shortening ? 60 : 3)) cut_while_resting(sim);
  }
  sim.await_idle();
  sim.verify();
  if (sim.rig().run(sim.store().pinned_space()).size() < 20) sim.tally().count("chains shortened");
}

}  // namespace

void run_clones(const Trial& trial) {
  Random chance(trial.seed);
  Hardware hardware = Hardware::pick(chance);
  hardware.store_bytes = 64 * kTinySegmentBytes;
  Simulation sim(trial, hardware, cloning_style(chance));
  if (chance.percent(25)) grow_chain(sim);
  for (int life = 0; life < 10; ++life) {
    sim.work(chance.below(20));
    const std::vector<VolumeInfo> volumes = sim.store().volumes();
    if (std::ranges::any_of(volumes,
                            [](const VolumeInfo& volume) { return volume.split.has_value(); })) {
      sim.tally().count("cuts during a split");
      cut_while_resting(sim);
    }
    recover_from(sim, work_until_crash(sim));
  }
  sim.await_idle();
  sim.verify();
  sim.check();
  sim.verify_no_leak();
}

}  // namespace varve::sim
