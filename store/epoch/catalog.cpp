#include "store/epoch/catalog.h"

namespace varve {
namespace {

template <typename Map>
auto* value_or_null(Map& map, const typename Map::key_type& key) {
  const auto found = map.find(key);
  return found == map.end() ? nullptr : &found->second;
}

auto first_step_after(const Volume& volume, Epoch epoch) {
  return std::ranges::upper_bound(volume.steps, epoch, {},
                                  [](const std::shared_ptr<Step>& step) { return step->epoch; });
}

}  // namespace

const Snapshot* Shard::kept(Epoch epoch) const {
  const Snapshot* snapshot = value_or_null(snapshots, epoch);
  return snapshot != nullptr && snapshot->state == Snapshot::State::kept ? snapshot : nullptr;
}

std::vector<Volume*> Shard::live_volumes() const {
  std::vector<Volume*> live;
  std::ranges::copy_if(volumes, std::back_inserter(live), &Volume::is_live);
  return live;
}

std::set<Epoch> Shard::intent_logs() const {
  std::set<Epoch> epochs;
  for (const Volume* volume : volumes) {
    for (auto it = first_step_after(*volume, staging); it != volume->steps.end(); ++it) {
      epochs.insert((*it)->epoch);
    }
  }
  return epochs;
}

std::set<Epoch> Shard::held_snapshots() const {
  std::set<Epoch> held;
  for (const auto& [key, note] : notes) held.insert(note.snapshot);
  for (const Group& known : group.groups) {
    if (!known.is_partial) held.insert({known.epoch, known.shared});
  }
  if (group.round && group.round->action == Round::Action::rollback)
    held.insert(group.round->epoch);
  // While a volume holds only a part of an image, its last whole snapshot is the way back.
  for (const Volume* volume : live_volumes()) {
    if (volume->import_marks.empty() || !volume->import_marks.rbegin()->second) continue;
    const Epoch began = volume->import_marks.rbegin()->first;
    for (auto before = std::make_reverse_iterator(snapshots.lower_bound(began));
         before != snapshots.rend() && volume->exists_at(before->first); ++before) {
      if (before->second.state != Snapshot::State::kept) continue;
      held.insert(before->first);
      break;
    }
  }
  return held;
}

bool Shard::is_only_for_clones(Epoch epoch) const {
  const Snapshot& snapshot = snapshots.at(epoch);
  if (snapshot.state != Snapshot::State::released || snapshot.readers > 0 ||
      has_round_to_snapshot(epoch)) {
    return false;
  }
  const auto goes_back_to_it = [epoch](const std::shared_ptr<Step>& step) {
    return step->kind != Step::Kind::write && step->target == epoch;
  };
  return std::ranges::none_of(volumes, [&](const Volume* volume) {
    return std::ranges::any_of(volume->steps, goes_back_to_it);
  });
}

std::uint64_t Volume::size_at(Epoch epoch) const {
  VARVE_ASSERT(!sizes.empty());
  const auto later = sizes.upper_bound(epoch);
  return later == sizes.begin() ? later->second : std::prev(later)->second;
}

bool Volume::may_return_to_start() const {
  return created > shard->hce || std::ranges::any_of(steps, [this](const auto& step) {
           return step->kind == Step::Kind::undo && step->target < created;
         });
}

bool Volume::has_step_back() const {
  return std::ranges::any_of(steps,
                             [](const auto& step) { return step->kind != Step::Kind::write; });
}

bool Volume::is_in_snapshot(Epoch first, Epoch end) const {
  for (auto it = shard->snapshots.lower_bound(std::max(first, created));
       it != shard->snapshots.end() && it->first < std::min(end, removed); ++it) {
    // A round may yet commit a released snapshot.
    if (it->second.state != Snapshot::State::released || shard->has_round_to_snapshot(it->first)) {
      return true;
    }
  }
  return false;
}

bool Volume::is_pinned(Epoch birth, Epoch death) const {
  if (has_base && birth == Epoch{} && may_return_to_start()) return true;
  const auto first = shard->snapshots.lower_bound(std::max(birth, created));
  return first != shard->snapshots.end() && first->first < std::min(death, removed);
}

Step* Volume::write_step(Epoch epoch) const {
  const auto later = first_step_after(*this, epoch);
  if (later == steps.begin()) return nullptr;
  Step& last = **std::prev(later);
  return last.epoch == epoch && last.kind == Step::Kind::write ? &last : nullptr;
}

Volume* Catalog::find(VolumeId id) { return value_or_null(volumes, id); }
const Volume* Catalog::find(VolumeId id) const { return value_or_null(volumes, id); }
Shard* Catalog::find(ShardId id) { return value_or_null(shards, id); }
const Shard* Catalog::find(ShardId id) const { return value_or_null(shards, id); }

bool Catalog::is_incomplete_at(const Volume& volume, Epoch epoch) const {
  for (const Volume* layer = &volume;;) {
    const auto later = layer->import_marks.upper_bound(epoch);
    if (later != layer->import_marks.begin()) return std::prev(later)->second;
    if (!layer->origin) return false;
    epoch = layer->origin->epoch;
    layer = &volumes.at(layer->origin->volume);
  }
}

void Catalog::set_origin(Volume& volume, std::optional<Origin> origin) {
  recycle_origin_of(volume);
  if (volume.origin) std::erase(volumes.at(volume.origin->volume).clones, &volume);
  volume.origin = origin;
  volume.split.reset();
  if (origin) volumes.at(origin->volume).clones.push_back(&volume);
  recycle_origin_of(volume);
}

void Catalog::recycle_origin_of(const Volume& volume) {
  if (const Volume* origin = origin_of(volume)) recyclable.insert(origin->shard->id);
}

void Catalog::add_sweep(Volume& volume, Epoch first, Epoch last) {
  std::deque<Sweep>& sweeps = volume.sweeps;
  if (!sweeps.empty() && sweeps.back().next_death < first &&
      next(sweeps.back().last_death) >= first) {
    sweeps.back().last_death = std::max(sweeps.back().last_death, last);
  } else {
    sweeps.push_back({.next_death = first, .last_death = last});
  }
  busy.insert(volume.id);
}

std::uint64_t lineage_of_name(std::string_view name) {
  return raw(checksum_of(std::as_bytes(std::span(name)))) | 1U;
}

void Catalog::record_write(Volume& volume, const Extent& extent) {
  VARVE_ASSERT(extent.birth >= volume.shard->staging);
  Step* step = volume.write_step(extent.birth);
  if (step == nullptr) {
    auto added = std::make_shared<Step>(Step{.epoch = extent.birth, .layer = {.id = next_layer}});
    next_layer = OwnerId{raw(next_layer) + 1};
    step = volume.steps.insert(first_step_after(volume, extent.birth), std::move(added))->get();
    busy.insert(volume.id);
  }
  step->layer.recent.insert(extent);
  ++volume.revision;
  if (extent.birth == volume.shard->staging) volume.shard->last_change = extent.birth;
}

void Catalog::drop_steps(Volume& volume, Epoch first, Epoch last) {
  const auto goes = [&](const std::shared_ptr<Step>& step) {
    return first <= step->epoch && step->epoch <= last;
  };
  for (const std::shared_ptr<Step>& step : volume.steps) {
    // The checkpoint in progress may yet turn the frozen table into rows.
    if (goes(step) && (step->layer.has_rows || !step->layer.frozen.empty())) {
      garbage.push_back({step->layer.id, volume.id});
    }
  }
  std::erase_if(volume.steps, goes);
  ++volume.revision;
}

}  // namespace varve
