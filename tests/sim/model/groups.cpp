// The rules of one shard's part in a group commit, as store/rounds.h states them.
#include <algorithm>

#include "tests/sim/model/rules.h"

namespace varve::sim {
namespace {

bool has_label(const Model::Shard& shard, const std::string& label) {
  return std::ranges::any_of(shard.snapshots,
                             [&](const auto& entry) { return entry.second.label == label; });
}

/// The command that a round without a snapshot stands for.
Command effect_of(const std::string& name, const Round& round) {
  constexpr std::array kEffects{Verb::commit, Verb::abort, Verb::rollback, Verb::slip};
  Command effect{.verb = kEffects.at(raw(round.action)), .name = name, .epoch = round.epoch};
  if (effect.verb == Verb::abort && round.epoch == Epoch{}) effect.epoch.reset();
  return effect;
}

Verdict judge_begin(const Model& model, const Command& command) {
  const Model::Shard& shard = model.shard(command.name);
  const Round& round = command.round;
  if (shard.round || (!round.label.empty() && has_label(shard, round.label))) {
    return Verdict::refused;
  }
  if (!round.makes_snapshot()) return model.judge(effect_of(command.name, round));
  if (!round.is_batch()) {
    return accept_if(round.epoch >= shard.staging || (command.force && round.epoch > shard.hce &&
                                                      next(round.epoch) == shard.staging));
  }
  if (round.epoch <= shard.staging) return Verdict::refused;
  return judge_no_logs(model, model.shard_name(command.name), round.epoch);
}

void apply_begin(Model& model, const std::string& name, Round round) {
  Model::Shard& shard = model.shards.at(name);
  round.is_prepared = !round.is_batch();
  if (round.is_batch()) {
    // It was allowed to begin, so none of the writes that might have made a log did.
    delete_logs(model, name, Epoch{}, round.epoch);
  } else if (round.action == Round::Action::slip) {
    round.epoch = std::min(round.epoch, shard.hce);
  } else if (!round.makes_snapshot()) {
    if (round.epoch == Epoch{}) round.epoch = shard.staging;
  } else {
    if (round.epoch >= shard.staging) close_epochs(model, name, round.epoch);
    shard.prepared = shard.closed;
  }
  shard.round = std::move(round);
}

void drop_transients(Model& model, const std::string& name) {
  Model::Shard& shard = model.shards.at(name);
  const std::set<Epoch> held = model.held_in(name);
  std::erase_if(shard.snapshots, [&](const auto& entry) {
    const auto& [epoch, snapshot] = entry;
    return snapshot.is_transient && snapshot.label.empty() && !snapshot.is_protected &&
           epoch != shard.hce && !held.contains(epoch);
  });
}

void apply_decide(Model& model, const std::string& name) {
  Model::Shard& shard = model.shards.at(name);
  const Round round = std::exchange(shard.round, {}).value();
  if (!round.makes_snapshot()) {
    Group& group = shard.groups[describe(round.members)];
    group = {round.members, round.id, group.epoch, group.epoch, group.is_partial};
    if (round.epoch != Epoch{}) model.apply(effect_of(name, round));
    return;
  }
  if (round.is_batch()) {
    commit_epoch(model, name, round.epoch);
    shard.last_batch = round.id;
  }
  // An ordinary commit may have made the snapshot since, and a drop may have taken it again.
  const Model::Snapshot prepared{.image = std::exchange(shard.prepared, {})};
  Model::Snapshot& snapshot = shard.snapshots.try_emplace(round.epoch, prepared).first->second;
  shard.hce = std::max(shard.hce, round.epoch);
  if (next(shard.hce) == shard.staging) shard.closed.clear();
  snapshot.nonce = raw(round.id);
  snapshot.is_transient = round.is_transient;
  if (snapshot.label.empty() && !has_label(shard, round.label)) snapshot.label = round.label;

  Group& group = shard.groups[describe(round.members)];
  group = {round.members, round.id, round.epoch, group.epoch, round.is_partial};
  drop_transients(model, name);
}

void apply_settle(Model& model, const std::string& name, const Round& round) {
  Model::Shard& shard = model.shards.at(name);
  const auto known = std::ranges::find_if(
      shard.groups, [&](const auto& entry) { return entry.second.round == round.id; });
  if (known == shard.groups.end()) return;
  Group settled = shard.groups.extract(known).mapped();
  settled.members = round.members;
  settled.shared = settled.epoch;
  if (!round.members.empty() && settled.epoch != Epoch{}) {
    Group& group = shard.groups[describe(round.members)];
    if (group.epoch <= settled.epoch) group = settled;
  }
  drop_transients(model, name);
}

}  // namespace

Verdict judge_group_command(const Model& model, const Command& command) {
  if (command.verb == Verb::begin) return judge_begin(model, command);
  if (command.verb == Verb::settle) return Verdict::accepted;
  const std::optional<Round>& round = model.shard(command.name).round;
  return accept_if(round && round->id == command.round.id &&
                   (round->is_prepared || command.verb != Verb::decide));
}

bool abort_ends_round(const Model::Shard& shard, std::optional<Epoch> epoch) {
  if (!shard.round) return false;
  if (!shard.round->makes_snapshot()) return shard.round->discards_writes();
  return epoch > shard.staging ? shard.round->epoch >= epoch : shard.round->epoch > shard.hce;
}

bool is_barred_by_round(const Model& model, const Command& command) {
  const Model::Shard& shard = model.shard(command.name);
  if (!shard.round || !shard.round->is_prepared) return false;
  const Round& round = *shard.round;
  const Epoch epoch = command.epoch.value_or(shard.staging);
  const bool keeps_target = round.action == Round::Action::rollback && round.epoch < shard.hce;
  switch (command.verb) {
    case Verb::commit:
      return (command.flush_only || epoch > shard.hce) &&
             (round.discards_writes() || shard.has_batch_up_to(next(epoch)));
    case Verb::resize:
      return round.discards_writes();
    case Verb::slip:
      return keeps_target && round.epoch < epoch;
    case Verb::drop: {
      const Epoch first = command.epoch.value_or(model.snapshot_for(command).value_or(Epoch{}));
      return keeps_target && first <= round.epoch && round.epoch <= command.through.value_or(first);
    }
    case Verb::abort:
      return !command.force && abort_ends_round(shard, command.epoch);
    case Verb::rollback:
      return !command.force && abort_ends_round(shard, std::nullopt);
    default:
      return false;
  }
}

bool is_discarded_by(const Round& round, const Model::Shard& shard, const Target& target) {
  return round.discards_writes() && (round.epoch <= shard.staging || target.epoch >= round.epoch);
}

void cancel_round(Model& model, const std::string& shard) {
  model.shards.at(shard).prepared.clear();
  const std::optional<Round> round = std::exchange(model.shards.at(shard).round, {});
  if (round && round->is_batch()) delete_logs(model, shard, round->epoch, round->epoch);
}

void apply_group_command(Model& model, const Command& command) {
  const std::string name = model.shard_name(command.name);
  switch (command.verb) {
    case Verb::begin:
      apply_begin(model, name, command.round);
      break;
    case Verb::seal:
      model.shards.at(name).round.value().is_prepared = true;
      break;
    case Verb::decide:
      apply_decide(model, name);
      break;
    case Verb::cancel:
      cancel_round(model, name);
      break;
    default:
      apply_settle(model, name, command.round);
  }
}

}  // namespace varve::sim
