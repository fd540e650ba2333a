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

std::uint64_t Volume::size_at(Epoch epoch) const {
  VARVE_ASSERT(!sizes.empty());
  const auto later = sizes.upper_bound(epoch);
  return later == sizes.begin() ? later->second : std::prev(later)->second;
}

bool Volume::is_pinned(Epoch birth, Epoch death) const {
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
