// Which commands the epoch rules refuse, and whom a command disconnects.
#include <algorithm>

#include "store/api/limits.h"
#include "tests/sim/model/rules.h"

namespace varve::sim {
namespace {

Verdict judge_clone(const Model& model, const Command& command) {
  const std::optional<Epoch> epoch = model.snapshot_for(command);
  return accept_if(epoch && !model.volumes.contains(command.clone_name) &&
                   model.shard(command.name).snapshots.at(*epoch).image.contains(command.name));
}

Verdict judge_remove(const Model& model, const Command& command) {
  if (!model.volumes.contains(command.name)) return Verdict::refused;
  if (model.volumes_in(model.shard_name(command.name)).size() > 1) return Verdict::accepted;
  if (command.force) return accept_if(!model.shard(command.name).protects_after(Epoch{}));
  return model.shard(command.name).snapshots.empty() ? Verdict::either : Verdict::refused;
}

Verdict judge_no_logs_in(const Model::Volume& volume, Epoch last) {
  Verdict verdict = Verdict::accepted;
  for (const auto& [epoch, log] : volume.logs) {
    if (epoch > last) break;
    if (log.is_certainly_written()) return Verdict::refused;
    if (!log.pieces().empty()) verdict = Verdict::either;
  }
  return verdict;
}

Verdict judge_resize(const Model& model, const Command& command) {
  if (!model.volumes.contains(command.name) || command.size_bytes > kMaxVolumeBytes) {
    return Verdict::refused;
  }
  const Model::Volume& volume = model.volumes.at(command.name);
  if (command.size_bytes >= volume.staging.size) return Verdict::accepted;
  if (!command.force) return Verdict::refused;
  return judge_no_logs_in(volume, kLastEpoch);
}

/// A label names one snapshot. One that exists already may be given its first.
bool may_label(const Model::Shard& shard, Epoch epoch, const std::string& label, bool moves) {
  for (const auto& [other, snapshot] : shard.snapshots) {
    if (snapshot.label == label && (other == epoch || !moves)) return other == epoch;
  }
  return epoch > shard.hce ||
         (shard.snapshots.contains(epoch) && shard.snapshots.at(epoch).label.empty());
}

Verdict judge_commit(const Model::Shard& shard, const Command& command) {
  const Epoch epoch = command.epoch.value_or(shard.staging);
  if (raw(epoch) > raw(shard.staging) + kMaxEpochsAhead) return Verdict::refused;
  if (!command.label.empty() && !may_label(shard, epoch, command.label, command.flag))
    return Verdict::refused;
  return accept_if(epoch <= shard.hce || command.flush_only || next(epoch) >= shard.staging);
}

Verdict judge_drop(const Model& model, const Command& command) {
  const std::optional<Epoch> epoch = command.epoch ? command.epoch : model.snapshot_for(command);
  const Model::Shard& shard = model.shard(command.name);
  if (!epoch) return Verdict::refused;
  const Epoch last = command.through.value_or(*epoch);
  const bool is_protected =
      last == *epoch && shard.snapshots.contains(last) && shard.snapshots.at(last).is_protected;
  return accept_if(*epoch <= last && last < shard.hce && !is_protected);
}

}  // namespace

Verdict judge_no_logs(const Model& model, const std::string& shard, Epoch last) {
  const std::set<Epoch>& orphans = model.shards.at(shard).orphan_logs;
  bool is_certain = orphans.empty() || *orphans.begin() > last;
  for (const std::string& name : model.volumes_in(shard)) {
    const Verdict verdict = judge_no_logs_in(model.volumes.at(name), last);
    if (verdict == Verdict::refused) return verdict;
    is_certain = is_certain && verdict == Verdict::accepted;
  }
  return is_certain ? Verdict::accepted : Verdict::either;
}

Verdict Model::judge(const Command& command) const {
  if (is_lease_verb(command.verb)) return judge_lease_command(*this, command);
  if (is_barred_by_lease(*this, command)) return Verdict::refused;
  if (is_admin_verb(command.verb)) return judge_admin_command(*this, command);
  if (command.verb == Verb::grow) return accept_if(command.size_bytes >= store_bytes);
  if ((command.verb == Verb::create || command.verb == Verb::clone) &&
      shards.contains(command.shard) &&
      shards.at(command.shard).round.value_or(Round{}).discards_writes()) {
    return Verdict::refused;
  }
  if (command.verb == Verb::create) {
    return accept_if(!volumes.contains(command.name) && command.size_bytes <= kMaxVolumeBytes);
  }
  if (shard_name(command.name).empty() || is_barred_by_round(*this, command)) {
    return Verdict::refused;
  }
  if (is_group_verb(command.verb)) return judge_group_command(*this, command);
  switch (command.verb) {
    case Verb::clone:
      return judge_clone(*this, command);
    case Verb::remove:
      return judge_remove(*this, command);
    case Verb::resize:
      return judge_resize(*this, command);
    case Verb::commit:
      return judge_commit(shard(command.name), command);
    case Verb::abort:
      return accept_if(!command.epoch || *command.epoch > shard(command.name).hce);
    case Verb::rollback:
      if (command.epoch && snapshot_for(command) && command.epoch < shard(command.name).reset_in)
        return Verdict::either;
      return accept_if(!command.epoch || snapshot_for(command));
    case Verb::drop:
      return judge_drop(*this, command);
    case Verb::note:
      return accept_if(snapshot_for(command).has_value());
    case Verb::begin_import:
    case Verb::finish_import:
    case Verb::mark_complete:
      return accept_if(volumes.contains(command.name));
    default:
      return Verdict::accepted;
  }
}

bool Model::disconnects(const Command& command, const Target& target) const {
  const Volume& volume = volumes.at(target.volume);
  const bool same_shard = shard_name(command.name) == volume.shard;
  switch (command.verb) {
    case Verb::remove:
    case Verb::begin_import:
    case Verb::finish_import:
      return command.name == target.volume;
    case Verb::evict:
      return command.name == target.volume && !command.flag;
    case Verb::resize:
      return command.name == target.volume && command.size_bytes < volume.staging.size;
    case Verb::reset:
      return command.clone_name == target.volume;
    case Verb::rollback:
    case Verb::rewind:
      return same_shard;
    case Verb::abort:
      return same_shard &&
             (command.epoch <= shards.at(volume.shard).staging || target.epoch >= command.epoch);
    case Verb::decide: {
      const Shard& owner = shards.at(volume.shard);
      return same_shard && owner.round && is_discarded_by(*owner.round, owner, target);
    }
    case Verb::lease:
      return command.shard == volume.shard && target.lease != LeaseId{};
    case Verb::deliver:
      return command.shard == volume.shard && target.lease != LeaseId{} &&
             lease_on(volume.shard)->leaving.contains(target.volume);
    default:
      return false;
  }
}

}  // namespace varve::sim
