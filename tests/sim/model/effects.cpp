// What each command does to the model.
#include "tests/sim/model/rules.h"

namespace varve::sim {
namespace {

void mark_volume(Model& model, const std::string& name, bool is_incomplete) {
  Model::Volume& volume = model.volumes.at(name);
  volume.staging.mark = is_incomplete == volume.inherited_mark.is_incomplete
                            ? volume.inherited_mark
                            : Model::ImportMark{is_incomplete, model.shard(name).staging};
}

void apply_clone(Model& model, const Command& command) {
  Model::Volume clone = make_clone(model, command);
  clone.shard = command.shard;
  clone.settings = model.volumes.at(command.name).settings.inherited();
  add_volume(model, command.clone_name, std::move(clone));
}

void drop_range(Model::Shard& shard, Epoch first, Epoch last) {
  std::erase_if(shard.snapshots, [&](const auto& entry) {
    const auto& [epoch, snapshot] = entry;
    return first <= epoch && epoch <= last && epoch != shard.hce && !snapshot.is_protected;
  });
}

void apply_set(Model& model, Model::Shard& shard, const Command& command) {
  shard.settings.update(command.settings.only(Setting::Scope::shard));
  const bool names_shard = !model.volumes.contains(command.name);
  for (auto& [name, volume] : model.volumes) {
    if ((names_shard ? volume.shard : name) != command.name) continue;
    volume.settings.update(command.settings.only(Setting::Scope::volume));
  }
  for (auto& [name, volume] : shard.removed) {
    if (names_shard) volume.settings.update(command.settings.only(Setting::Scope::volume));
  }
}

void flatten_through(Model::Volume& volume, Epoch epoch) {
  while (!volume.logs.empty() && volume.logs.begin()->first <= epoch) {
    volume.staging.data.overlay(volume.logs.extract(volume.logs.begin()).mapped());
  }
}

void apply_commit(Model& model, const std::string& name, const Command& command) {
  Model::Shard& shard = model.shards.at(name);
  const Epoch epoch = command.epoch.value_or(shard.staging);
  if (command.flush_only && epoch >= shard.staging) close_epochs(model, name, epoch);
  if (!command.flush_only && epoch > shard.hce) commit_epoch(model, name, epoch);
  if (!command.label.empty()) give_label(shard, epoch, command.label);
}

void apply_abort(Model& model, const std::string& name, std::optional<Epoch> epoch) {
  const Model::Shard& shard = model.shards.at(name);
  if (abort_ends_round(shard, epoch)) cancel_round(model, name);
  if (epoch && *epoch > shard.staging) {
    delete_logs(model, name, *epoch, kLastEpoch);
  } else {
    return_to(model, name, std::nullopt);
    abandon_lease(model, name);
  }
}

void apply_to_shard(Model& model, const std::string& name, const Command& command) {
  Model::Shard& shard = model.shards.at(name);
  switch (command.verb) {
    case Verb::set:
      apply_set(model, shard, command);
      break;
    case Verb::commit:
      apply_commit(model, name, command);
      break;
    case Verb::abort:
      apply_abort(model, name, command.epoch);
      break;
    case Verb::rollback:
      apply_abort(model, name, std::nullopt);
      if (command.epoch) return_to(model, name, command.epoch);
      break;
    case Verb::slip:
      drop_range(shard, Epoch{}, Epoch{raw(command.epoch.value()) - 1});
      break;
    case Verb::drop: {
      const Epoch first = command.epoch.value_or(model.snapshot_for(command).value_or(Epoch{}));
      drop_range(shard, first, command.through.value_or(first));
      break;
    }
    case Verb::note:
      shard.notes[command.label] = command.epoch.value();
      break;
    default:
      break;
  }
}

void apply_to_store(Model& model, const Command& command) {
  switch (command.verb) {
    case Verb::create:
      add_volume(
          model, command.name,
          {.shard = command.shard, .settings = command.settings, .staging = {command.size_bytes}});
      mark_volume(model, command.name, command.is_incomplete);
      break;
    case Verb::begin_import:
    case Verb::finish_import:
    case Verb::mark_complete:
      mark_volume(model, command.name, command.verb == Verb::begin_import);
      break;
    case Verb::clone:
      apply_clone(model, command);
      break;
    case Verb::remove:
      remove_volume(model, command.name);
      break;
    case Verb::resize:
      resize_volume(model.volumes.at(command.name), command.size_bytes);
      break;
    case Verb::grow:
      model.store_bytes = command.size_bytes;
      break;
    default:
      apply_to_shard(model, model.shard_name(command.name), command);
  }
}

}  // namespace

void return_to(Model& model, const std::string& shard_name, std::optional<Epoch> epoch) {
  Model::Shard& shard = model.shards.at(shard_name);
  delete_logs(model, shard_name, Epoch{}, kLastEpoch);
  shard.closed.clear();
  shard.staging = next(shard.hce);
  const auto snapshot = shard.snapshots.find(epoch.value_or(shard.hce));
  for (const std::string& name : model.volumes_in(shard_name)) {
    Model::Volume& volume = model.volumes.at(name);
    const Model::Image& committed = shard.hce_image();
    volume.inherited_mark =
        committed.contains(name) ? committed.at(name).mark : volume.initial_mark;
    if (snapshot != shard.snapshots.end() && snapshot->second.image.contains(name)) {
      volume.staging = snapshot->second.image.at(name);
    } else {
      const bool is_abort = epoch.value_or(shard.hce) == shard.hce;
      volume.staging.data = is_abort ? volume.initial : Layer{};
      volume.staging.data.truncate(volume.staging.size);
      volume.staging.mark = is_abort ? volume.initial_mark : Model::ImportMark{};
    }
    mark_volume(model, name, volume.staging.mark.is_incomplete);
  }
}

Model::Volume make_clone(Model& model, const Command& command) {
  const Epoch epoch = model.snapshot_for(command).value_or(Epoch{});
  Model::Shard& shard = model.shards.at(model.shard_name(command.name));
  shard.newest_origin = std::max(shard.newest_origin, epoch);
  const Model::Version& origin = shard.snapshots.at(epoch).image.at(command.name);
  Model::Volume clone{.origin = epoch, .initial = origin.data, .staging = origin};
  clone.staging.mark = clone.inherited_mark = clone.initial_mark = {origin.mark.is_incomplete};
  return clone;
}

void give_label(Model::Shard& shard, Epoch epoch, const std::string& label) {
  for (auto& [other, snapshot] : shard.snapshots) {
    if (snapshot.label == label) snapshot.label.clear();
  }
  shard.snapshots.at(epoch).label = label;
}

void add_volume(Model& model, const std::string& name, Model::Volume volume) {
  if (volume.shard.empty()) volume.shard = name;
  model.shards[volume.shard].is_untouched = false;
  model.volumes.emplace(name, std::move(volume));
}

void remove_volume(Model& model, const std::string& name) {
  const Model::Volume volume = std::move(model.volumes.extract(name).mapped());
  for (const auto& [epoch, log] : volume.logs) {
    model.shards.at(volume.shard).orphan_logs.insert(epoch);
  }
  model.shards.at(volume.shard).removed[name] = volume;
  if (model.volumes_in(volume.shard).empty()) model.shards.erase(volume.shard);
}

void resize_volume(Model::Volume& volume, std::uint64_t size) {
  // It was allowed to shrink, so none of the writes that might have made a log did.
  if (size < volume.staging.size) volume.logs.clear();
  volume.staging.size = size;
  volume.staging.data.truncate(size);
}

void delete_logs(Model& model, const std::string& shard, Epoch first, Epoch last) {
  const auto goes = [&](Epoch log) { return first <= log && log <= last; };
  std::erase_if(model.shards.at(shard).orphan_logs, goes);
  for (const std::string& name : model.volumes_in(shard)) {
    std::erase_if(model.volumes.at(name).logs, [&](const auto& log) { return goes(log.first); });
  }
}

void close_epochs(Model& model, const std::string& shard, Epoch epoch) {
  Model::Shard& owner = model.shards.at(shard);
  if (owner.has_batch_up_to(next(epoch))) cancel_round(model, shard);
  owner.closed.clear();
  owner.staging = next(epoch);
  std::erase_if(owner.orphan_logs, [&](Epoch log) { return log <= owner.staging; });
  for (const std::string& name : model.volumes_in(shard)) {
    Model::Volume& volume = model.volumes.at(name);
    flatten_through(volume, epoch);
    owner.closed[name] = volume.staging;
    volume.inherited_mark = volume.staging.mark;
    flatten_through(volume, owner.staging);
  }
}

void commit_epoch(Model& model, const std::string& shard, Epoch epoch) {
  Model::Shard& owner = model.shards.at(shard);
  if (epoch >= owner.staging) {
    owner.is_untouched = judge_no_logs(model, shard, kLastEpoch) == Verdict::accepted;
    close_epochs(model, shard, epoch);
  }
  owner.snapshots[epoch].image = std::exchange(owner.closed, {});
  owner.hce = epoch;
}

void Model::apply(const Command& command) {
  const auto named = shards.find(shard_name(command.name));
  if (named != shards.end()) named->second.is_untouched = false;
  if (is_lease_verb(command.verb)) {
    apply_lease_command(*this, command);
  } else if (is_admin_verb(command.verb)) {
    apply_admin_command(*this, command);
  } else if (is_group_verb(command.verb)) {
    apply_group_command(*this, command);
  } else {
    apply_to_store(*this, command);
  }
  for (auto& entry : shards) {
    Shard& each = entry.second;
    std::erase_if(each.notes,
                  [&](const auto& note) { return !each.snapshots.contains(note.second); });
  }
}

}  // namespace varve::sim
