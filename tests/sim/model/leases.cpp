// The rules of leases, as store/leases.h states them.
#include <algorithm>

#include "tests/sim/model/rules.h"

namespace varve::sim {
namespace {

/// True if some range certainly holds another write than it did.
bool is_rewritten(const Layer& before, const Layer& after) {
  bool found = false;
  zip(before, after, kEverything, [&](Range range, const Choices& old, const Choices& fresh) {
    const auto may_be_old = [&](Source source) {
      return std::ranges::any_of(old, [&](Source was) {
        return was.maps_like(source) || (!was.is_data() && source.is_zero(range));
      });
    };
    found = found || std::ranges::none_of(fresh, may_be_old);
  });
  return found;
}

bool has_uncommitted_changes(const Model& model, const std::string& shard) {
  const Model::Image& committed = model.shards.at(shard).hce_image();
  const std::vector<std::string> names = model.volumes_in(shard);
  if (!committed.empty() && committed.size() != names.size()) return true;
  return std::ranges::any_of(names, [&](const std::string& name) {
    const Model::Version& now = model.volumes.at(name).staging;
    if (committed.empty()) return is_rewritten({}, now.data);
    return !committed.contains(name) || committed.at(name).size != now.size ||
           is_rewritten(committed.at(name).data, now.data);
  });
}

Verdict judge_take(const Model& model, const Command& command) {
  if (command.has_wrong_base) return Verdict::refused;
  if (!model.shards.contains(command.shard))
    return accept_if(!model.volumes.contains(command.name));
  const Model::Shard& shard = model.shards.at(command.shard);
  if (shard.lease) return Verdict::accepted;
  if (shard.round || shard.staging != next(shard.hce) ||
      judge_no_logs(model, command.shard, kLastEpoch) == Verdict::refused ||
      has_uncommitted_changes(model, command.shard)) {
    return Verdict::refused;
  }
  return shard.is_untouched ? Verdict::accepted : Verdict::either;
}

Verdict judge_retire(const Model& model, const Command& command, const Model::Lease& lease) {
  const auto stays = [&](const std::string& name) {
    return name != command.name && !lease.leaving.contains(name);
  };
  return accept_if(model.volumes.contains(command.name) &&
                   std::ranges::any_of(model.volumes_in(command.shard), stays));
}

void apply_shape(Model& model, const Command& command) {
  if (model.volumes.contains(command.name)) {
    resize_volume(model.volumes.at(command.name), command.size_bytes);
  } else {
    add_volume(model, command.name, {.shard = command.shard, .staging = {command.size_bytes}});
  }
}

void apply_take(Model& model, const Command& command) {
  const Model::Lease* old = model.lease_on(command.shard);
  const LeaseId former = old != nullptr ? old->id : LeaseId{};
  if (const std::optional<Command> abort = model.abort_before(command)) model.apply(*abort);
  if (!model.shards.contains(command.shard)) apply_shape(model, command);
  delete_logs(model, command.shard, Epoch{}, kLastEpoch);
  std::optional<Model::Lease>& slot = model.shards.at(command.shard).lease;
  if (!slot) slot = Model::Lease{};
  Model::Lease& lease = *slot;
  lease.id = command.lease;
  lease.former = former;
  lease.goal = command.nonce;
}

void apply_deliver(Model& model, const Command& command) {
  Model::Shard& shard = model.shards.at(command.shard);
  const Model::Lease lease = std::exchange(shard.lease, {}).value();
  for (const std::string& name : lease.leaving) remove_volume(model, name);
  commit_epoch(model, command.shard, command.epoch.value());
  give_label(shard, shard.hce, command.label);
  shard.snapshots.at(shard.hce).nonce = command.nonce;
}

}  // namespace

const Model::Lease* Model::lease_on(const std::string& name) const {
  const auto found = shards.find(shard_name(name));
  if (found == shards.end()) return nullptr;
  const std::optional<Lease>& lease = found->second.lease;
  return lease ? &*lease : nullptr;
}

std::optional<Command> Model::abort_before(const Command& command) const {
  const Lease* lease = command.verb == Verb::lease ? lease_on(command.shard) : nullptr;
  if (lease == nullptr || lease->goal == command.nonce) return std::nullopt;
  return Command{.verb = Verb::abort, .name = command.shard};
}

Verdict judge_lease_command(const Model& model, const Command& command) {
  if (command.verb == Verb::lease) return judge_take(model, command);
  const Model::Lease* lease = model.lease_on(command.shard);
  if (lease == nullptr || lease->id != command.lease) return Verdict::refused;
  switch (command.verb) {
    case Verb::shape:
      return accept_if(!model.volumes.contains(command.name) ||
                       model.shard_name(command.name) == command.shard);
    case Verb::retire:
      return judge_retire(model, command, *lease);
    case Verb::deliver:
      return accept_if(command.epoch > model.shards.at(command.shard).hce);
    default:
      return Verdict::accepted;
  }
}

bool is_barred_by_lease(const Model& model, const Command& command) {
  switch (command.verb) {
    case Verb::create:
    case Verb::clone:
      return model.lease_on(command.shard) != nullptr;
    case Verb::reset:
      return model.lease_on(command.clone_name) != nullptr;
    case Verb::rename:
    case Verb::split:
    case Verb::remove:
    case Verb::resize:
    case Verb::begin_import:
    case Verb::finish_import:
    case Verb::begin:
      return model.lease_on(command.name) != nullptr;
    case Verb::commit:
      return model.lease_on(command.name) != nullptr &&
             command.epoch.value_or(kLastEpoch) > model.shard(command.name).hce;
    default:
      return false;
  }
}

void apply_lease_command(Model& model, const Command& command) {
  switch (command.verb) {
    case Verb::lease:
      apply_take(model, command);
      break;
    case Verb::shape:
      apply_shape(model, command);
      break;
    case Verb::retire:
      model.shards.at(command.shard).lease.value().leaving.insert(command.name);
      break;
    case Verb::save_token:
      model.shards.at(command.shard).lease.value().resume_token = command.text;
      break;
    default:
      apply_deliver(model, command);
  }
}

void abandon_lease(Model& model, const std::string& shard) {
  if (!std::exchange(model.shards.at(shard).lease, {})) return;
  const Model::Image committed = model.shards.at(shard).hce_image();
  for (const std::string& name : model.volumes_in(shard)) {
    if (!committed.contains(name)) remove_volume(model, name);
  }
}

}  // namespace varve::sim
