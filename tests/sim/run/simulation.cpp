#include "tests/sim/run/simulation.h"

#include <algorithm>

#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

/// What an empty store may still count as used: its catalogue and the roots of its index.
constexpr std::uint64_t kEmptyStoreBytes = 64 * kKiB;

template <typename Choice>
Choice pick_by_seed(std::uint64_t seed) {
  Random random(seed * 2 + sizeof(Choice));
  return Choice::pick(random);
}

bool has_logs_through(const Model& model, const std::string& shard, Epoch epoch) {
  return std::ranges::any_of(model.volumes, [&](const auto& entry) {
    const Model::Volume& volume = entry.second;
    return volume.shard == shard && !volume.logs.empty() && volume.logs.begin()->first <= epoch;
  });
}

}  // namespace

Simulation::Simulation(const Trial& trial)
    : Simulation(trial, pick_by_seed<Hardware>(trial.seed), pick_by_seed<Style>(trial.seed)) {}

Simulation::Simulation(const Trial& trial, Hardware hardware, Style style)
    : tally_(trial.tally), rig_(trial.seed, hardware, trial.verbose), workload_(rig_, style) {
  rig_.format();
  history_.restart({.store_bytes = hardware.store_bytes});
  restart();
  free_when_new_ = store().info().free_bytes;
}

void Simulation::work(std::uint64_t bursts) {
  for (; bursts > 0 && !is_interrupted(); --bursts) {
    if (random().percent(2) && !model().volumes.empty() && !workload_.is_full() &&
        !allowed.host_full) {
      play_pair();
    } else if (const std::vector<Command> steps = workload_.plan_lease(model()); !steps.empty()) {
      for (const Command& step : steps) std::ignore = order(step);
    } else {
      Plan plan = workload_.plan_burst(model(), clients_);
      play(plan);
    }
  }
}

bool Simulation::work_during(Chore chore) {
  Plan plan = workload_.plan_burst(model(), clients_);
  plan.chore = chore;
  play(plan);
  return plan.chore_reply.result.has_value();
}

void Simulation::play(Plan& plan) {
  if (is_interrupted()) return;
  perform(rig_, plan, clock_);
  Burst burst = audit(plan, model(), clients_, allowed);
  count_replies(plan);
  if (is_interrupted() || plan.commands.size() > 1) {
    unfinished_ = std::move(burst);
  } else {
    conclude(std::move(burst));
  }
}

void Simulation::play_pair() {
  std::ignore = flush();
  if (is_interrupted()) return;
  clients_.clear();
  Plan plan = workload_.plan_pair(model());
  play(plan);
  if (is_interrupted()) return;
  const Rig::CrashGuard no_crash(rig_);
  if (!allowed.failed) resume();
  tally_.count("pairs of commands at once");
}

void Simulation::conclude(Burst burst) {
  if (burst.orders.empty() || burst.orders[0].answer != Answer::done) {
    history_.append(std::move(burst));
    require(std::ranges::none_of(clients_, &Client::revoked),
            "a client was thrown out for nothing");
    return;
  }
  const Model before = model();
  history_.append(burst);
  const Rig::CrashGuard no_crash(rig_);
  dismiss_clients(before, burst.orders[0]);
  verify_catalogue(store(), model());

  const Command& command = burst.orders[0].command;
  if (command.verb != Verb::commit || command.flush_only || burst.writes.empty()) return;
  const std::string shard = before.shard_name(command.name);
  const Epoch epoch = model().shards.at(shard).hce;
  if (epoch == before.shards.at(shard).staging && !has_logs_through(before, shard, epoch)) {
    verify_snapshot(rig_, history_.live(), shard, epoch, checks());
    audit_atomicity(burst, model().shards.at(shard).snapshots.at(epoch).image);
    tally_.count("commits under load");
  }
}

void Simulation::dismiss_clients(const Model& before, const Order& order) {
  clients_.remove_if([&](const Client& client) {
    const std::string name = to_string(client.target.export_name());
    const bool must_go = client.frozen ? client.revoked && may_displace_readers(order.command.verb)
                                       : before.disconnects(order.command, client.target);
    require(client.revoked == must_go, "after {}, the client of {} is {}connected",
            describe(order.command), name, client.revoked ? "dis" : "still ");
    if (!must_go && (client.frozen || model().is_open(client.target))) return false;
    const Result<> late = rig_.run(client.disk->zero({0, 1}));
    require(!late && (must_go || allowed.failed || late.error().code == Errc::not_permitted),
            "a write to {} after {}: {}", name, describe(order.command), outcome_text(late));
    return true;
  });
}

void Simulation::count_replies(const Plan& plan) {
  tally_.count("bursts");
  for (const auto& [command, receipt, reply] : plan.commands) {
    if (!reply.result) {
      if (reply.time.began != Interval::kNever) {
        tally_.count(fmt::format("crashes in {}", name_of(command.verb)));
      }
      continue;
    }
    tally_.count(*reply.result ? fmt::format("command {}", name_of(command.verb))
                               : "commands refused");
  }
  for (const std::vector<Call>& lane : plan.lanes) {
    tally_.count("calls", lane.size());
    for (const Call& call : lane) {
      const std::optional<Result<>>& result = call.reply.result;
      if (result && !*result && result->error().code == Errc::no_space) {
        tally_.count("writes refused for lack of space");
      }
      if (!result || !*result) continue;
      tally_.count(fmt::format("call {}", name_of(call.kind)));
      if (!call.is_change()) continue;
      const Target& target = call.client->target;
      if (target.epoch) tally_.count("writes to a numbered epoch");
      if (target.lease != LeaseId{}) tally_.count("writes under a lease");
      if (target.batch_writer != BatchWriterId{}) tally_.count("writes for a round");
    }
  }
  if (plan.chore_reply.result) tally_.count(fmt::format("chore {}", name_of(plan.chore)));
}

bool Simulation::was_in_command() const {
  return std::ranges::count(unfinished_.orders, Answer::unknown, &Order::answer) > 0;
}

Result<> Simulation::order(Command command) {
  clients_.clear();
  Plan plan;
  plan.commands.push_back({std::move(command)});
  play(plan);
  return plan.commands[0].reply.result.value_or(fail(Errc::closed, "no reply"));
}

Result<> Simulation::play_call(const Target& target, Call call) {
  if (is_interrupted()) return fail(Errc::closed, "no reply");
  call.client = &connect(rig_, clients_, target);
  Plan plan;
  plan.lanes.emplace_back().push_back(std::move(call));
  play(plan);
  clients_.pop_back();
  return plan.lanes[0][0].reply.result.value_or(fail(Errc::closed, "no reply"));
}

Result<> Simulation::write(const Target& target, Range range, DataKind data_kind) {
  return play_call(
      target, {Call::Kind::write, nullptr, range, workload_.fresh_data(range.offset, data_kind)});
}

Result<> Simulation::zero(const Target& target, Range range) {
  return play_call(target, {Call::Kind::zero, nullptr, range, workload_.fresh_hole()});
}

Result<> Simulation::flush() {
  for (const auto& [name, volume] : model().volumes) {
    if (const std::optional<Target> target = model().staging_of(name)) {
      return play_call(*target, {Call::Kind::flush});
    }
  }
  // No write is left that could be lost.
  if (!is_interrupted()) history_.restart(model());
  return {};
}

void Simulation::end_lease(const std::string& name) {
  if (model().lease_on(name) == nullptr) return;
  must(order({.verb = Verb::abort, .name = name}), "aborting a lease");
}

void Simulation::remove_one() {
  require(!model().volumes.empty(), "there is no volume left to remove");
  const std::string name = model().volumes.begin()->first;
  end_lease(name);
  if (!model().volumes.contains(name)) return;
  const Model::Shard shard = model().shard(name);
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    if (snapshot.is_protected)
      must(order({.verb = Verb::protect, .name = name, .epoch = epoch}), "protect");
  }
  must(order({.verb = Verb::remove, .name = name, .force = true}), "remove");
}

void Simulation::stop() {
  clients_.clear();
  if (!rig_.is_open()) return;
  const Result<> closed = rig_.close();
  if (is_interrupted()) return;
  must(closed, "close");
  if (is_resumed_) history_.restart(model());
}

bool Simulation::start(const std::string& disk) {
  stop();
  is_resumed_ = false;
  allowed.failed = false;
  Result<> result = rig_.open(disk);
  if (result) result = rig_.run(store().start());
  if (rig_.has_crashed()) return false;
  must(result, "recovery");
  return true;
}

void Simulation::find_state() {
  history_.restart(identify_state(rig_, history_.outcomes(unfinished_), checks()));
  for (const Order& order : std::exchange(unfinished_, {}).orders) {
    if (order.answer == Answer::unknown && may_leave_no_sign(order.command.verb)) {
      retries_.push_back(order.command);
    }
  }
  is_resumed_ = true;
}

void Simulation::resume() {
  find_state();
  for (const Command& command : std::exchange(retries_, {})) std::ignore = order(command);
}

void Simulation::restart(const std::string& disk) {
  start(disk);
  resume();
}

void Simulation::inspect(const std::string& disk) {
  stop();
  allowed.failed = false;
  const auto changes = [&] {
    const IoCounters& counters = rig_.disk(disk).counters;
    return counters.writes + counters.discards;
  };
  const std::uint64_t changes_before = changes();
  must(rig_.open(disk), "opening to read");
  find_state();
  // A cut in the very last write of a clean stop cannot be told from damage, until the next start.
  for (const Damage& damage : must(rig_.run(store().check({})), "check").damage) {
    require(allowed.allow_findings() || damage.what.starts_with("the superblock at"),
            "check found damage: {}", damage.what);
  }
  stop();
  require(changes() == changes_before, "a store that was not started wrote to its disk");
}

std::vector<FailedRead> Simulation::verify() {
  if (!allowed.failed) return verify_store(rig_, history_.live(), checks());
  std::ignore = identify_state(rig_, history_.outcomes(unfinished_), checks());
  return {};
}

void Simulation::verify_alone(const std::string& disk) {
  Rig alone(rig_, {disk});
  must(alone.open(disk), fmt::format("opening {} alone", disk));
  Model expected = model();
  try {
    verify_store(alone, expected, {});
  } catch (const Violation& violation) {
    throw Violation(fmt::format("on {} alone: {}", disk, violation.what()));
  }
}

void Simulation::await_idle() {
  // A split is not waited for, but it leaves work until it has ended or run out of space.
  for (int tries = 0; tries == 0 || !store().is_idle(); ++tries) {
    require(tries < 100, "the store does not become idle");
    must(rig_.run(store().await_idle(std::chrono::hours(1))), "await idle");
  }
  verify_usage(rig_, model());
}

CheckReport Simulation::check(bool repair) {
  CheckReport report = must(rig_.run(store().check({.repair = repair})), "check");
  for (const Damage& damage : report.damage) {
    rig_.trace("check: {} ({} at {}+{})", damage.what, damage.volume, damage.range.offset,
               damage.range.length);
    require(allowed.allow_findings(), "check found damage: {}", damage.what);
  }
  return report;
}

void Simulation::verify_no_leak() {
  require(allowed.allow_findings() || !rig_.has_stuck_segment,
          "the cleaner could not empty a sound segment");
  while (!model().volumes.empty()) remove_one();
  await_idle();
  check();
  const StoreInfo info = store().info();
  std::uint64_t allowed_bytes = kEmptyStoreBytes;
  // Both replicas of its rows, on pages that may be half full.
  for (const JournalEntry& entry :
       must(rig_.run(store().journal("", 0, SIZE_MAX)), "the journal")) {
    allowed_bytes += 4 * (entry.command.size() + 48);
  }
  // The index has a reserve of its own.
  require(info.used_bytes == info.index_bytes && info.used_bytes <= allowed_bytes &&
              info.free_bytes + kEmptyStoreBytes + (4 * info.index_bytes) >= free_when_new_,
          "an emptied store has {} bytes used and {} free; it began with {} free", info.used_bytes,
          info.free_bytes, free_when_new_);
}

}  // namespace varve::sim
