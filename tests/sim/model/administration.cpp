// The rules of rename, label, protect, reset, split, rewind, evict and configure.
#include <algorithm>

#include "tests/sim/model/rules.h"

namespace varve::sim {
namespace {

template <typename Map>
void rename_key(Map& map, const std::string& from, const std::string& to) {
  auto entry = map.extract(from);
  if (entry.empty()) return;
  entry.key() = to;
  map.insert(std::move(entry));
}

Verdict judge_label(const Model::Shard& shard, Epoch epoch, const Command& command) {
  const auto is_rival = [&](const auto& entry) {
    return entry.first != epoch && entry.second.label == command.text;
  };
  return accept_if(command.text.empty() || command.flag ||
                   std::ranges::none_of(shard.snapshots, is_rival));
}

Verdict judge_reset(const Model& model, const Model::Snapshot& origin, const Command& command) {
  const std::string& name = command.clone_name;
  if (!model.volumes.contains(name) || !origin.image.contains(command.name))
    return Verdict::refused;
  const Model::Shard& shard = model.shard(name);
  const bool is_alone = model.volumes_in(model.shard_name(name)).size() == 1;
  if (shard.round || (is_alone && shard.protects_after(Epoch{}))) return Verdict::refused;
  if (command.force) return Verdict::accepted;
  return is_alone && !shard.snapshots.empty() ? Verdict::refused : Verdict::either;
}

Verdict judge_rewind(const Model::Shard& shard, Epoch epoch) {
  if (shard.protects_after(epoch) || (shard.round && shard.round->is_prepared))
    return Verdict::refused;
  return shard.newest_origin > epoch ? Verdict::either : Verdict::accepted;
}

void apply_rename(Model& model, const std::string& from, const std::string& to) {
  const std::string shard_name = model.shard_name(from);
  Model::Shard& shard = model.shards.at(shard_name);
  rename_key(model.volumes, from, to);
  rename_key(shard.closed, from, to);
  for (auto& [epoch, snapshot] : shard.snapshots) rename_key(snapshot.image, from, to);
  if (shard_name != from) return;
  for (const std::string& name : model.volumes_in(from)) model.volumes.at(name).shard = to;
  for (auto& [name, volume] : shard.removed) volume.shard = to;
  rename_key(model.shards, from, to);
}

void apply_reset(Model& model, const Command& command) {
  const std::string& name = command.clone_name;
  Model::Volume fresh = make_clone(model, command);
  fresh.shard = model.volumes.at(name).shard;
  fresh.settings = model.volumes.at(name).settings;
  const Settings schedule = model.shard(name).settings;
  remove_volume(model, name);
  add_volume(model, name, fresh);
  Model::Shard& shard = model.shards.at(fresh.shard);
  shard.settings = schedule;
  shard.reset_in = std::max(shard.reset_in, shard.staging);
}

void apply_rewind(Model& model, const std::string& shard_name, Epoch epoch) {
  Model::Shard& shard = model.shards.at(shard_name);
  cancel_round(model, shard_name);
  shard.lease.reset();
  shard.snapshots.erase(shard.snapshots.upper_bound(epoch), shard.snapshots.end());
  std::erase_if(shard.groups, [&](const auto& entry) { return entry.second.epoch > epoch; });
  shard.hce = epoch;
  const Model::Image& image = shard.hce_image();
  for (const auto& [name, version] : image) {
    if (!model.volumes.contains(name)) model.volumes[name] = shard.removed.at(name);
  }
  for (const std::string& name : model.volumes_in(shard_name)) {
    if (!image.contains(name)) remove_volume(model, name);
  }
  return_to(model, shard_name, std::nullopt);
}

}  // namespace

Verdict judge_admin_command(const Model& model, const Command& command) {
  if (command.verb == Verb::configure) return Verdict::accepted;
  if (model.shard_name(command.name).empty()) return Verdict::refused;
  const Model::Shard& shard = model.shard(command.name);
  const auto volume = model.volumes.find(command.name);
  if (command.verb == Verb::rename) {
    return accept_if(volume != model.volumes.end() && !shard.round &&
                     !model.volumes.contains(command.clone_name));
  }
  if (command.verb == Verb::evict) {
    if (volume == model.volumes.end()) return Verdict::refused;
    const std::optional<Round>& round = model.shard(command.name).round;
    const bool has_sealed_batch = round && round->is_batch() && round->is_prepared;
    return accept_if(command.flag ||
                     (volume->second.settings.get(kExclusive) && !has_sealed_batch));
  }
  // It may lack the space, or have ended already.
  if (command.verb == Verb::split) {
    return volume != model.volumes.end() && volume->second.origin ? Verdict::either
                                                                  : Verdict::refused;
  }
  const std::optional<Epoch> epoch = model.snapshot_for(command);
  if (!epoch) return Verdict::refused;
  if (command.verb == Verb::label) return judge_label(shard, *epoch, command);
  if (command.verb == Verb::reset) return judge_reset(model, shard.snapshots.at(*epoch), command);
  return command.verb == Verb::rewind ? judge_rewind(shard, *epoch) : Verdict::accepted;
}

void apply_admin_command(Model& model, const Command& command) {
  if (command.verb == Verb::configure) return model.settings.update(command.settings);
  const std::string shard_name = model.shard_name(command.name);
  Model::Shard& shard = model.shards.at(shard_name);
  const Epoch epoch = model.snapshot_for(command).value_or(Epoch{});
  switch (command.verb) {
    case Verb::rename:
      return apply_rename(model, command.name, command.clone_name);
    case Verb::label:
      return give_label(shard, epoch, command.text);
    case Verb::protect:
      shard.snapshots.at(epoch).is_protected = command.flag;
      return;
    case Verb::reset:
      return apply_reset(model, command);
    case Verb::evict:
      if (!command.flag && model.shards.at(shard_name).has_batch_up_to(kLastEpoch)) {
        cancel_round(model, shard_name);
      }
      return;
    case Verb::split:
      model.volumes.at(command.name).is_splitting = true;
      return;
    default:
      return apply_rewind(model, shard_name, epoch);
  }
}

}  // namespace varve::sim
