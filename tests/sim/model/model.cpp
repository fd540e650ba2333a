#include "tests/sim/model/model.h"

#include "tests/sim/model/rules.h"

namespace varve::sim {
namespace {

void merge_images(Model::Image& ours, const Model::Image& theirs) {
  for (auto& [name, version] : ours) version.data.merge(theirs.at(name).data);
}

}  // namespace

ExportName Target::export_name() const {
  return {.name = volume,
          .kind = epoch ? ExportName::Kind::future : ExportName::Kind::staging,
          .epoch = epoch.value_or(Epoch{}),
          .lease = lease,
          .batch_writer = batch_writer};
}

const Model::Image& Model::Shard::hce_image() const {
  static const Image none;
  return hce == Epoch{} ? none : snapshots.at(hce).image;
}

bool Model::Shard::protects_after(Epoch epoch) const {
  return std::any_of(snapshots.upper_bound(epoch), snapshots.end(),
                     [](const auto& entry) { return entry.second.is_protected; });
}

bool Model::Shard::knows(const std::string& name) const {
  return closed.contains(name) || prepared.contains(name) ||
         std::ranges::any_of(snapshots,
                             [&](const auto& entry) { return entry.second.image.contains(name); });
}

std::set<Epoch> Model::held_in(const std::string& shard_name) const {
  const Shard& owner = shards.at(shard_name);
  std::set<Epoch> epochs;
  for (const auto& [key, epoch] : owner.notes) epochs.insert(epoch);
  for (const auto& [members, group] : owner.groups) {
    if (!group.is_partial) epochs.insert({group.epoch, group.shared});
  }
  if (owner.round && owner.round->action == Round::Action::rollback)
    epochs.insert(owner.round->epoch);
  for (const std::string& name : volumes_in(shard_name)) {
    const ImportMark mark = volumes.at(name).staging.mark;
    const auto later = owner.snapshots.lower_bound(mark.since);
    if (!mark.is_incomplete || later == owner.snapshots.begin()) continue;
    const auto& [epoch, snapshot] = *std::prev(later);
    if (snapshot.image.contains(name)) epochs.insert(epoch);
  }
  return epochs;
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

std::optional<Target> Model::staging_of(const std::string& volume) const {
  const Lease* lease = lease_on(volume);
  if (lease == nullptr) return Target{volume};
  if (lease->id == LeaseId{}) return std::nullopt;
  return Target{.volume = volume, .lease = lease->id};
}

bool Model::is_open(const Target& target) const {
  if (!volumes.contains(target.volume)) return false;
  const std::optional<Target> staging = staging_of(target.volume);
  if (!staging || staging->lease != target.lease) return false;
  const Shard& owner = shard(target.volume);
  const std::optional<Round>& round = owner.round;
  if (target.batch_writer != BatchWriterId{}) {
    return round && round->writer == target.batch_writer && !round->is_prepared;
  }
  if (round && round->is_batch() && target.epoch == round->epoch) return false;
  if (round && is_discarded_by(*round, owner, target)) return false;
  return !target.epoch || *target.epoch >= owner.staging;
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
  Shard& owner = shards.at(volume.shard);
  owner.is_untouched = false;
  if (target.batch_writer != BatchWriterId{}) return volume.logs[owner.round.value().epoch];
  if (target.epoch && *target.epoch > owner.staging) return volume.logs[*target.epoch];
  return volume.staging.data;
}

void Model::merge(const Model& other) {
  for (auto& [name, volume] : volumes) {
    const Volume& twin = other.volumes.at(name);
    volume.staging.data.merge(twin.staging.data);
    volume.initial.merge(twin.initial);
    volume.is_splitting = volume.is_splitting || twin.is_splitting;
    for (const auto& [epoch, log] : twin.logs) volume.logs.try_emplace(epoch);
    for (auto& [epoch, log] : volume.logs) {
      log.merge(twin.logs.contains(epoch) ? twin.logs.at(epoch) : Layer{});
    }
  }
  for (auto& [name, ours] : shards) {
    const Shard& twin = other.shards.at(name);
    merge_images(ours.closed, twin.closed);
    ours.newest_origin = std::max(ours.newest_origin, twin.newest_origin);
    merge_images(ours.prepared, twin.prepared);
    ours.is_untouched = ours.is_untouched && twin.is_untouched;
    ours.orphan_logs.insert(twin.orphan_logs.begin(), twin.orphan_logs.end());
    for (auto& [epoch, snapshot] : ours.snapshots) {
      merge_images(snapshot.image, twin.snapshots.at(epoch).image);
    }
  }
}

}  // namespace varve::sim
