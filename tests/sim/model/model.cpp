#include "tests/sim/model/model.h"

namespace varve::sim {
namespace {

void merge_images(Model::Image& ours, const Model::Image& theirs) {
  for (auto& [name, version] : ours) version.data.merge(theirs.at(name).data);
}

}  // namespace

ExportName Target::export_name() const {
  return {volume, epoch ? ExportName::Kind::future : ExportName::Kind::staging,
          epoch.value_or(Epoch{})};
}

std::string Model::shard_name(const std::string& name) const {
  if (volumes.contains(name)) return volumes.at(name).shard;
  return shards.contains(name) ? name : "";
}

const Model::Shard& Model::shard(const std::string& name) const {
  return shards.at(shard_name(name));
}

std::vector<std::string> Model::volumes_in(const std::string& shard_name) const {
  std::vector<std::string> names;
  for (const auto& [name, volume] : volumes) {
    if (volume.shard == shard_name) names.push_back(name);
  }
  return names;
}

std::optional<Epoch> Model::snapshot_for(const Command& command) const {
  const Shard& owner = shard(command.name);
  for (const auto& [epoch, snapshot] : owner.snapshots) {
    const bool by_label = !command.epoch && !command.label.empty();
    if (by_label ? snapshot.label == command.label : epoch == command.epoch.value_or(owner.hce)) {
      return epoch;
    }
  }
  return std::nullopt;
}

bool Model::is_open(const Target& target) const {
  return volumes.contains(target.volume) &&
         (!target.epoch || *target.epoch >= shard(target.volume).staging);
}

Layer Model::view(const Target& target, Range range) const {
  const Volume& volume = volumes.at(target.volume);
  Layer result = volume.staging.data.slice(range);
  for (const auto& [epoch, log] : volume.logs) {
    if (target.epoch && epoch <= *target.epoch) result.overlay(log.slice(range));
  }
  return result;
}

Layer& Model::layer(const Target& target) {
  Volume& volume = volumes.at(target.volume);
  if (target.epoch && *target.epoch > shard(target.volume).staging) {
    return volume.logs[*target.epoch];
  }
  return volume.staging.data;
}

void Model::merge(const Model& other) {
  for (auto& [name, volume] : volumes) {
    const Volume& twin = other.volumes.at(name);
    volume.staging.data.merge(twin.staging.data);
    volume.initial.merge(twin.initial);
    for (const auto& [epoch, log] : twin.logs) volume.logs.try_emplace(epoch);
    for (auto& [epoch, log] : volume.logs) {
      log.merge(twin.logs.contains(epoch) ? twin.logs.at(epoch) : Layer{});
    }
  }
  for (auto& [name, ours] : shards) {
    const Shard& twin = other.shards.at(name);
    merge_images(ours.closed, twin.closed);
    ours.orphan_logs.insert(twin.orphan_logs.begin(), twin.orphan_logs.end());
    for (auto& [epoch, snapshot] : ours.snapshots) {
      merge_images(snapshot.image, twin.snapshots.at(epoch).image);
    }
  }
}

}  // namespace varve::sim
