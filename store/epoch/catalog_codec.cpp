#include "store/epoch/catalog_codec.h"

#include "store/api/limits.h"
#include "store/api/names.h"
#include "store/epoch/import_marks.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/round_rules.h"
#include "store/format/command.h"
#include "store/format/round.h"

namespace varve {
namespace {

void encode_shard(Encoder& out, const Shard& shard) {
  out.varint(shard.id);
  out.text(shard.name);
  out.varint(shard.hce);
  out.varint(shard.staging);
  out.varint(shard.last_change);
  encode_schedule(out, shard.schedule);
  out.varint(shard.snapshots.size());
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    out.varint(epoch);
    out.varint(snapshot.state);
    out.text(snapshot.label);
    encode_time(out, snapshot.time);
    out.fixed(snapshot.nonce);
    out.varint(snapshot.is_transient);
  }
  encode_lease_and_notes(out, shard);
  encode_group_state(out, shard.group);
}

void decode_shard(Decoder& in, Catalog& catalog) {
  const ShardId id = in.up_to(ShardId{catalog.next_id - 1});
  in.require(!catalog.shards.contains(id));
  Shard& shard = catalog.shards[id];
  shard.id = id;
  shard.name = in.text(kMaxNameBytes);
  shard.hce = in.up_to(kMaxEpoch);
  shard.staging = in.up_to(kMaxEpoch);
  shard.last_change = in.up_to(kMaxEpoch);
  shard.schedule = decode_schedule(in);
  in.require(shard.hce < shard.staging && check_name(shard.name));
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) {
    const Epoch epoch = in.up_to(kMaxEpoch);
    const Snapshot snapshot{in.up_to(Snapshot::State::released), in.text(kMaxNameBytes),
                            decode_time(in), in.fixed<std::uint64_t>(), in.flag()};
    const bool is_kept = snapshot.state == Snapshot::State::kept;
    in.require(epoch < shard.staging && (!is_kept || epoch <= shard.hce) &&
               shard.snapshots.emplace(epoch, snapshot).second);
    if (is_kept) ++catalog.kept_snapshots;
    if (snapshot.state == Snapshot::State::released) shard.released.insert(epoch);
    if (snapshot.label.empty()) continue;
    in.require(is_kept && check_label(snapshot.label) &&
               shard.labels.emplace(snapshot.label, epoch).second);
  }
  decode_lease_and_notes(in, shard);
  shard.group = decode_group_state(in);
  in.require(has_sound_round(shard));
  catalog.recyclable.insert(id);
}

void encode_work(Encoder& out, const Volume& volume) {
  out.varint(volume.steps.size());
  for (const std::shared_ptr<Step>& step : volume.steps) {
    out.varint(step->kind);
    out.varint(step->epoch);
    if (step->kind == Step::Kind::write) {
      out.varint(step->layer.id);
    } else {
      out.varint(step->target);
      out.varint(step->next_death);
      out.varint(step->next_window);
    }
  }
  out.varint(volume.sweeps.size());
  for (const Sweep& sweep : volume.sweeps) {
    out.varint(sweep.next_death);
    out.varint(sweep.next_window);
    out.varint(sweep.last_death);
  }
}

void decode_work(Decoder& in, const Catalog& catalog, Volume& volume) {
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) {
    Step step{.kind = in.up_to(Step::Kind::revert), .epoch = in.up_to(kMaxEpoch)};
    if (step.kind == Step::Kind::write) {
      step.layer = {.id = in.up_to(kMaxOwnerId), .has_rows = true};
      in.require(step.layer.id >= kFirstLayerId && step.layer.id < catalog.next_layer);
    } else {
      step.target = in.up_to(kMaxEpoch);
      step.next_death = in.up_to(kMaxEpoch);
      step.next_window = in.up_to(kEndWindow);
    }
    in.require(step.target < step.epoch &&
               (volume.steps.empty() || volume.steps.back()->epoch <= step.epoch));
    volume.steps.push_back(std::make_shared<Step>(std::move(step)));
  }
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) {
    volume.sweeps.push_back({in.up_to(kMaxEpoch), in.up_to(kEndWindow), in.up_to(kMaxEpoch)});
  }
}

void encode_volume(Encoder& out, const Volume& volume) {
  out.varint(volume.id);
  out.varint(volume.shard->id);
  out.text(volume.name);
  out.varint(volume.created);
  out.varint(volume.is_live() ? Epoch{} : volume.removed);
  encode_packing(out, volume.packing);
  out.varint(volume.origin.value_or(Origin{}).volume);
  out.varint(volume.origin.value_or(Origin{}).epoch);
  out.varint(volume.sizes.size());
  for (const auto& [epoch, size] : volume.sizes) {
    out.varint(epoch);
    out.varint(size);
  }
  out.varint(volume.resets);
  encode_work(out, volume);
}

void decode_volume(Decoder& in, Catalog& catalog) {
  const VolumeId id = in.up_to(VolumeId{catalog.next_id - 1});
  Shard* shard = catalog.find(ShardId{in.varint()});
  in.require(id != VolumeId{} && shard != nullptr && !catalog.volumes.contains(id));
  if (!in.ok()) return;
  Volume volume{.id = id, .shard = shard, .name = in.text(kMaxNameBytes)};
  volume.created = in.up_to(shard->staging);
  if (const Epoch removed = in.up_to(shard->staging); removed != Epoch{}) volume.removed = removed;
  volume.packing = decode_packing(in);
  // An origin comes before its clones, so there can be no cycle.
  if (const Origin origin{VolumeId{in.varint()}, Epoch{in.varint()}}; origin.volume != VolumeId{}) {
    const Volume* source = catalog.find(origin.volume);
    // Only that snapshot keeps the origin from being recycled.
    in.require(source != nullptr && source->exists_at(origin.epoch) &&
               origin.epoch <= source->shard->hce &&
               source->shard->snapshots.contains(origin.epoch));
    volume.origin = origin;
  }
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) {
    const Epoch epoch = in.up_to(shard->staging);
    volume.sizes[epoch] = in.up_to(kMaxVolumeBytes);
  }
  in.require(!volume.sizes.empty() && volume.created != Epoch{} && check_name(volume.name));
  volume.resets = in.varint();
  decode_work(in, catalog, volume);

  Volume& added = catalog.volumes.emplace(id, std::move(volume)).first->second;
  shard->volumes.push_back(&added);
  catalog.busy.insert(id);
  if (!added.is_live()) return;
  in.require(catalog.live_volumes.emplace(added.name, &added).second &&
             catalog.live_shards.emplace(shard->name, shard).first->second == shard);
}

}  // namespace

Blob encode_catalog(const Catalog& catalog) {
  Blob row;
  Encoder out(row);
  // These two change all the time. At a fixed width they do not shift the parts after them.
  out.fixed(catalog.next_id);
  out.fixed(catalog.next_layer);
  out.varint(catalog.shards.size());
  for (const auto& [id, shard] : catalog.shards) encode_shard(out, shard);
  out.varint(catalog.volumes.size());
  for (const auto& [id, volume] : catalog.volumes) encode_volume(out, volume);
  out.varint(catalog.garbage.size());
  for (const Garbage& garbage : catalog.garbage) {
    out.varint(garbage.owner);
    out.varint(garbage.volume);
  }
  return row;
}

Result<> decode_catalog(Bytes row, Catalog& catalog) {
  Decoder in(row);
  catalog.next_id = in.fixed<std::uint64_t>();
  catalog.next_layer = in.fixed<OwnerId>();
  in.require(catalog.next_id > 0 && catalog.next_id < raw(kMaxVolumeId) / 2 &&
             catalog.next_layer >= kFirstLayerId && catalog.next_layer < kMaxOwnerId);
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) decode_shard(in, catalog);
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) decode_volume(in, catalog);
  for (std::size_t left = in.count(); left > 0 && in.ok(); --left) {
    catalog.garbage.push_back({in.up_to(kMaxOwnerId), in.up_to(kMaxVolumeId)});
  }
  for (auto& [id, shard] : catalog.shards) in.require(take_marks_from_notes(shard));
  if (!in.is_complete()) return fail(Errc::corrupt, "the store's list of volumes makes no sense");
  return {};
}

}  // namespace varve
