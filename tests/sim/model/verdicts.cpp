// Which commands the epoch rules refuse, and whom a command disconnects.
#include <algorithm>

#include "store/api/limits.h"
#include "tests/sim/model/model.h"

namespace varve::sim {
namespace {

Verdict accept_if(bool condition) { return condition ? Verdict::accepted : Verdict::refused; }

Verdict judge_clone(const Model& model, const Command& command) {
  const std::optional<Epoch> epoch = model.snapshot_for(command);
  return accept_if(epoch && !model.volumes.contains(command.clone_name) &&
                   model.shard(command.name).snapshots.at(*epoch).image.contains(command.name));
}

Verdict judge_remove(const Model& model, const Command& command) {
  if (!model.volumes.contains(command.name)) return Verdict::refused;
  if (command.force || model.volumes_in(model.shard_name(command.name)).size() > 1) {
    return Verdict::accepted;
  }
  return model.shard(command.name).snapshots.empty() ? Verdict::either : Verdict::refused;
}

Verdict judge_resize(const Model& model, const Command& command) {
  if (!model.volumes.contains(command.name) || command.size_bytes > kMaxVolumeBytes) {
    return Verdict::refused;
  }
  const Model::Volume& volume = model.volumes.at(command.name);
  if (command.size_bytes >= volume.staging.size) return Verdict::accepted;
  if (!command.force) return Verdict::refused;
  Verdict verdict = Verdict::accepted;
  for (const auto& [epoch, log] : volume.logs) {
    if (log.is_certainly_written()) return Verdict::refused;
    if (!log.pieces().empty()) verdict = Verdict::either;
  }
  return verdict;
}

/// A label names one snapshot. One that exists already may be given its first.
bool may_label(const Model::Shard& shard, Epoch epoch, const std::string& label) {
  for (const auto& [other, snapshot] : shard.snapshots) {
    if (snapshot.label == label) return other == epoch;
  }
  return epoch > shard.hce ||
         (shard.snapshots.contains(epoch) && shard.snapshots.at(epoch).label.empty());
}

Verdict judge_commit(const Model::Shard& shard, const Command& command) {
  const Epoch epoch = command.epoch.value_or(shard.staging);
  if (raw(epoch) > raw(shard.staging) + kMaxEpochsAhead) return Verdict::refused;
  if (!command.label.empty() && !may_label(shard, epoch, command.label)) return Verdict::refused;
  return accept_if(epoch <= shard.hce || command.flush_only || next(epoch) >= shard.staging);
}

Verdict judge_drop(const Model& model, const Command& command) {
  const std::optional<Epoch> epoch = command.epoch ? command.epoch : model.snapshot_for(command);
  return accept_if(epoch && *epoch < model.shard(command.name).hce);
}

}  // namespace

Verdict Model::judge(const Command& command) const {
  if (command.verb == Verb::grow) return accept_if(command.size_bytes >= store_bytes);
  if (command.verb == Verb::create) {
    return accept_if(!volumes.contains(command.name) && command.size_bytes <= kMaxVolumeBytes);
  }
  if (shard_name(command.name).empty()) return Verdict::refused;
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
      return accept_if(!command.epoch || snapshot_for(command));
    case Verb::drop:
      return judge_drop(*this, command);
    default:
      return Verdict::accepted;
  }
}

bool Model::disconnects(const Command& command, const Target& target) const {
  const Volume& volume = volumes.at(target.volume);
  const bool same_shard = shard_name(command.name) == volume.shard;
  switch (command.verb) {
    case Verb::remove:
      return command.name == target.volume;
    case Verb::resize:
      return command.name == target.volume && command.size_bytes < volume.staging.size;
    case Verb::rollback:
      return same_shard;
    case Verb::abort:
      return same_shard &&
             (command.epoch <= shards.at(volume.shard).staging || target.epoch >= command.epoch);
    default:
      return false;
  }
}

}  // namespace varve::sim
