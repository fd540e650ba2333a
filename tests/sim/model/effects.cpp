// What each command does to the model.
#include "tests/sim/model/model.h"

namespace varve::sim {
namespace {

void add_volume(Model& model, const std::string& name, Model::Volume volume) {
  if (volume.shard.empty()) volume.shard = name;
  model.shards.try_emplace(volume.shard);
  model.volumes.emplace(name, std::move(volume));
}

void apply_clone(Model& model, const Command& command) {
  const Epoch epoch = model.snapshot_for(command).value_or(Epoch{});
  const Model::Version& origin =
      model.shard(command.name).snapshots.at(epoch).image.at(command.name);
  add_volume(
      model, command.clone_name,
      {command.shard, model.volumes.at(command.name).compression, epoch, origin.data, origin});
}

void apply_remove(Model& model, const std::string& name) {
  const Model::Volume volume = std::move(model.volumes.extract(name).mapped());
  for (const auto& [epoch, log] : volume.logs) {
    model.shards.at(volume.shard).orphan_logs.insert(epoch);
  }
  if (model.volumes_in(volume.shard).empty()) model.shards.erase(volume.shard);
}

void apply_resize(Model::Volume& volume, std::uint64_t size) {
  // It was allowed to shrink, so none of the writes that might have made a log did.
  if (size < volume.staging.size) volume.logs.clear();
  volume.staging.size = size;
  volume.staging.data.truncate(size);
}

void apply_set(Model& model, Model::Shard& shard, const Command& command) {
  const SetOptions& settings = command.settings;
  shard.schedule = {settings.commit_every.value_or(shard.schedule.commit_every),
                    settings.keep.value_or(shard.schedule.keep)};
  const bool names_shard = !model.volumes.contains(command.name);
  for (auto& [name, volume] : model.volumes) {
    if ((names_shard ? volume.shard : name) == command.name) {
      volume.compression = settings.compression.value_or(volume.compression);
    }
  }
}

void flatten_through(Model::Volume& volume, Epoch epoch) {
  while (!volume.logs.empty() && volume.logs.begin()->first <= epoch) {
    volume.staging.data.overlay(volume.logs.extract(volume.logs.begin()).mapped());
  }
}

void apply_commit(Model& model, Model::Shard& shard, const Command& command) {
  const Epoch epoch = command.epoch.value_or(shard.staging);
  if (epoch >= shard.staging) {
    shard.closed.clear();
    shard.staging = next(epoch);
    std::erase_if(shard.orphan_logs, [&](Epoch log) { return log <= shard.staging; });
    for (const std::string& name : model.volumes_in(model.shard_name(command.name))) {
      Model::Volume& volume = model.volumes.at(name);
      flatten_through(volume, epoch);
      shard.closed[name] = volume.staging;
      flatten_through(volume, shard.staging);
    }
  }
  if (epoch > shard.hce && !command.flush_only) {
    shard.snapshots[epoch].image = std::exchange(shard.closed, {});
    shard.hce = epoch;
  }
  if (!command.label.empty()) shard.snapshots.at(epoch).label = command.label;
}

void delete_logs(Model& model, const std::string& shard, Epoch from) {
  std::erase_if(model.shards.at(shard).orphan_logs, [&](Epoch log) { return log >= from; });
  for (const std::string& name : model.volumes_in(shard)) {
    std::erase_if(model.volumes.at(name).logs, [&](const auto& log) { return log.first >= from; });
  }
}

void return_to(Model& model, const std::string& shard_name, std::optional<Epoch> epoch) {
  Model::Shard& shard = model.shards.at(shard_name);
  delete_logs(model, shard_name, Epoch{});
  shard.closed.clear();
  shard.staging = next(shard.hce);
  const auto snapshot = shard.snapshots.find(epoch.value_or(shard.hce));
  for (const std::string& name : model.volumes_in(shard_name)) {
    Model::Volume& volume = model.volumes.at(name);
    if (snapshot != shard.snapshots.end() && snapshot->second.image.contains(name)) {
      volume.staging = snapshot->second.image.at(name);
    } else {
      volume.staging.data = epoch.value_or(shard.hce) == shard.hce ? volume.initial : Layer{};
      volume.staging.data.truncate(volume.staging.size);
    }
  }
}

void apply_to_shard(Model& model, const std::string& name, const Command& command) {
  Model::Shard& shard = model.shards.at(name);
  switch (command.verb) {
    case Verb::set:
      apply_set(model, shard, command);
      break;
    case Verb::commit:
      apply_commit(model, shard, command);
      break;
    case Verb::abort:
      if (command.epoch && *command.epoch > shard.staging) {
        delete_logs(model, name, *command.epoch);
      } else {
        return_to(model, name, std::nullopt);
      }
      break;
    case Verb::rollback:
      return_to(model, name, std::nullopt);
      if (command.epoch) return_to(model, name, command.epoch);
      break;
    case Verb::slip:
      std::erase_if(shard.snapshots, [&](const auto& snapshot) {
        return snapshot.first < command.epoch && snapshot.first != shard.hce;
      });
      break;
    case Verb::drop:
      shard.snapshots.erase(model.snapshot_for(command).value_or(Epoch{}));
      break;
    default:
      break;
  }
}

}  // namespace

void Model::apply(const Command& command) {
  switch (command.verb) {
    case Verb::create:
      add_volume(*this, command.name,
                 {.shard = command.shard,
                  .compression = command.settings.compression.value_or(Compression::automatic),
                  .staging = {command.size_bytes}});
      break;
    case Verb::clone:
      apply_clone(*this, command);
      break;
    case Verb::remove:
      apply_remove(*this, command.name);
      break;
    case Verb::resize:
      apply_resize(volumes.at(command.name), command.size_bytes);
      break;
    case Verb::grow:
      store_bytes = command.size_bytes;
      break;
    default:
      apply_to_shard(*this, shard_name(command.name), command);
  }
}

}  // namespace varve::sim
