// Encodes and decodes the catalog.

#include "store/api/names.h"
#include "store/epoch/round_rules.h"
#include "store/format/format_1.h"

namespace varve {
namespace {

/// Starts the row. Format 1 has its next id there, which is never zero.
constexpr std::uint64_t kTaggedRowMark = 0;

void snapshot_fields(Fields& f, Epoch& epoch, Snapshot& snapshot) {
  f.keep_unknown(snapshot.unknown);
  f.number(1, epoch, kMaxEpoch);
  f.number(2, snapshot.state, Snapshot::State::released);
  f.text(3, snapshot.label, kMaxNameBytes);
  f.time(4, snapshot.time);
  f.number(5, snapshot.nonce);
  f.number(6, snapshot.is_transient);
  f.number(7, snapshot.is_protected);
  f.number(8, snapshot.swept_for);
}

void lease_fields(Fields& f, EpochLease& lease) {
  f.keep_unknown(lease.unknown);
  f.number(1, lease.id);
  f.number(2, lease.goal);
  f.text(3, lease.resume_token, kMaxNoteBytes);
  f.rows(4, lease.leaving, [](Fields& row, VolumeId& id) { row.value(id, kMaxVolumeId); });
}

void note_fields(Fields& f, std::string& key, Note& note) {
  f.keep_unknown(note.unknown);
  f.text(1, key, kMaxNameBytes);
  f.number(2, note.snapshot, kMaxEpoch);
  f.text(3, note.text, kMaxNoteBytes);
}

void group_fields(Fields& f, Group& group) {
  f.keep_unknown(group.unknown);
  members_field(f, 1, group.members);
  f.number(2, group.round);
  f.number(3, group.epoch, kMaxEpoch);
  f.number(4, group.shared, kMaxEpoch);
  f.number(5, group.is_partial);
}

void shard_fields(Fields& f, ShardId& id, Shard& shard) {
  f.keep_unknown(shard.unknown);
  f.number(1, id);
  f.text(2, shard.name, kMaxNameBytes);
  f.number(3, shard.hce, kMaxEpoch);
  f.number(4, shard.staging, kMaxEpoch);
  f.number(5, shard.last_change, kMaxEpoch);
  f.nested(6, shard.settings, settings_fields);
  f.records(7, shard.snapshots, snapshot_fields);
  f.nested(8, shard.lease, lease_fields);
  f.records(9, shard.notes, note_fields);
  f.nested(10, shard.group.round, round_fields);
  f.records(11, shard.group.groups, group_fields);
  f.number(12, shard.group.last_batch);
  f.text(13, shard.member_name, kMaxNameBytes);
}

void step_fields(Fields& f, std::shared_ptr<Step>& step) {
  if (f.is_reading()) step = std::make_shared<Step>();
  f.keep_unknown(step->unknown);
  f.number(1, step->kind, Step::Kind::revert);
  f.number(2, step->epoch, kMaxEpoch);
  f.number(3, step->layer.id, kMaxOwnerId);
  f.number(4, step->target, kMaxEpoch);
  f.number(5, step->next_death, kMaxEpoch);
  f.number(6, step->next_window, kEndWindow);
}

void origin_values(Fields& f, Origin& origin) {
  f.value(origin.volume);
  f.value(origin.epoch);
}

void split_fields(Fields& f, Split& split) {
  f.keep_unknown(split.unknown);
  f.nested(1, split.floor, origin_values);
  f.number(2, split.next_window, kEndWindow);
}

void scrub_totals_fields(Fields& f, ScrubTotals& totals) {
  f.time(1, totals.time);
  f.number(2, totals.checked_bytes);
  f.number(3, totals.damage_found);
  f.number(4, totals.damage_repaired);
}

void scrub_progress_fields(Fields& f, ScrubProgress& progress) {
  scrub_totals_fields(f, progress.totals);
  f.nested(5, progress.position, [](Fields& row, ScrubPosition& position) {
    std::apply([&](auto&... numbers) { (row.value(numbers), ...); }, position);
  });
}

void volume_fields(Fields& f, Catalog& catalog, VolumeId& id, Volume& volume) {
  ShardId shard = f.is_reading() ? ShardId{} : volume.shard->id;
  Epoch removed = volume.is_live() ? Epoch{} : volume.removed;
  f.keep_unknown(volume.unknown);
  f.number(1, id);
  f.number(2, shard);
  f.text(3, volume.name, kMaxNameBytes);
  f.number(4, volume.created);
  f.number(5, removed, kMaxEpoch);
  f.nested(6, volume.settings, settings_fields);
  f.nested(7, volume.origin, origin_values);
  f.rows(8, volume.sizes, [](Fields& row, Epoch& from, std::uint64_t& size) {
    row.value(from);
    row.value(size, kMaxVolumeBytes);
  });
  f.number(9, volume.resets);
  f.records(10, volume.steps, step_fields);
  f.rows(11, volume.sweeps, [](Fields& row, Sweep& sweep) {
    row.value(sweep.next_death, kMaxEpoch);
    row.value(sweep.next_window, kEndWindow);
    row.value(sweep.last_death, kMaxEpoch);
  });
  f.rows(12, volume.import_marks, [](Fields& row, Epoch& from, bool& is_incomplete) {
    row.value(from);
    row.value(is_incomplete);
  });
  f.nested(13, volume.split, split_fields);
  f.number(14, volume.has_base);
  f.nested(15, volume.lineage, lineage_values);
  f.number(16, volume.lineage_since, kMaxEpoch);
  f.number(17, volume.was_reset);
  f.rows(18, volume.evicted, [](Fields& row, std::uint64_t& writer) { row.value(writer); });
  if (!f.is_reading()) return;
  volume.shard = catalog.find(shard);
  if (removed != Epoch{}) volume.removed = removed;
}

void catalog_fields(Fields& f, Catalog& catalog) {
  f.keep_unknown(catalog.unknown);
  f.records(1, catalog.shards, shard_fields);
  f.records(2, catalog.volumes, [&](Fields& record, VolumeId& id, Volume& volume) {
    volume_fields(record, catalog, id, volume);
  });
  f.rows(3, catalog.garbage, [](Fields& row, Garbage& garbage) {
    row.value(garbage.owner, kMaxOwnerId);
    row.value(garbage.volume, kMaxVolumeId);
  });
  // Most of the rest changes all the time. At the end it shifts no other part of the row.
  f.number(4, catalog.next_id, (raw(kMaxVolumeId) / 2) - 1);
  f.number(5, catalog.next_layer, OwnerId{raw(kMaxOwnerId) - 1});
  f.nested(6, catalog.settings, settings_fields);
  f.time(7, catalog.formatted);
  f.nested(8, catalog.last_scrub, scrub_totals_fields);
  f.nested(9, catalog.scrub, scrub_progress_fields);
  f.number(10, catalog.journal_counts[0], raw(kMaxEpoch));
  f.number(11, catalog.journal_counts[1], raw(kMaxEpoch));
}

// The next three fill in what follows from the stored fields, and are false if those break an
// invariant of the catalog.

bool link_shard(Catalog& catalog, ShardId id, Shard& shard) {
  shard.id = id;
  catalog.recyclable.insert(id);
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    const bool is_kept = snapshot.state == Snapshot::State::kept;
    if (epoch >= shard.staging || (is_kept && epoch > shard.hce)) return false;
    if (snapshot.is_protected && !is_kept) return false;
    if (is_kept) ++catalog.kept_snapshots;
    if (snapshot.state == Snapshot::State::released) shard.released.insert(epoch);
    if (snapshot.label.empty()) continue;
    if (!is_kept || !check_label(snapshot.label)) return false;
    if (!shard.labels.emplace(snapshot.label, epoch).second) return false;
  }
  return raw(id) < catalog.next_id && shard.hce < shard.staging && check_name(shard.name) &&
         (!shard.lease || (shard.lease->id != LeaseId{} && shard.staging == next(shard.hce))) &&
         shard.notes.size() <= kMaxNotes && shard.group.groups.size() <= kMaxGroups &&
         has_sound_round(shard);
}

bool link_steps(const Catalog& catalog, Volume& volume) {
  Epoch earliest{};
  for (const std::shared_ptr<Step>& step : volume.steps) {
    Layer& layer = step->layer;
    layer.has_rows = step->kind == Step::Kind::write;
    if (layer.has_rows != (kFirstLayerId <= layer.id && layer.id < catalog.next_layer) ||
        step->target >= step->epoch || step->epoch < earliest) {
      return false;
    }
    earliest = step->epoch;
  }
  return true;
}

bool link_volume(Catalog& catalog, VolumeId id, Volume& volume) {
  Shard* shard = volume.shard;
  if (id == VolumeId{} || raw(id) >= catalog.next_id || shard == nullptr) return false;
  volume.id = id;
  shard->volumes.push_back(&volume);
  catalog.busy.insert(id);
  if (const std::optional<Origin>& origin = volume.origin) {
    // An origin comes before its clones, so there can be no cycle. Only that snapshot keeps it from
    // being recycled.
    Volume* source = origin->volume < id ? catalog.find(origin->volume) : nullptr;
    if (source == nullptr || !source->exists_at(origin->epoch) ||
        origin->epoch > source->shard->hce || !source->shard->snapshots.contains(origin->epoch)) {
      return false;
    }
    source->clones.push_back(&volume);
  }
  if (volume.split && !volume.origin) return false;
  if (volume.split) catalog.splitting.insert(id);
  if (volume.lineage.id == 0) volume.lineage.id = lineage_of_name(volume.name);
  const auto ends_by_staging = [&](const auto& by_epoch) {
    return by_epoch.upper_bound(shard->staging) == by_epoch.end();
  };
  if (volume.created == Epoch{} || volume.created > shard->staging || volume.sizes.empty() ||
      !ends_by_staging(volume.sizes) || !ends_by_staging(volume.import_marks) ||
      !check_name(volume.name) || !link_steps(catalog, volume)) {
    return false;
  }
  if (!volume.is_live()) return volume.removed <= shard->staging;
  return catalog.live_volumes.emplace(volume.name, &volume).second &&
         catalog.live_shards.emplace(shard->name, shard).first->second == shard;
}

}  // namespace

Blob encode_catalog(const Catalog& catalog) {
  const Bytes mark = std::as_bytes(std::span(&kTaggedRowMark, 1));
  Blob row(mark.begin(), mark.end());
  Encoder out(row);
  encode_fields(out, catalog, catalog_fields);
  return row;
}

Result<> decode_catalog(Bytes row, Catalog& catalog) {
  Decoder in(row);
  Blob converted;
  if (in.fixed<std::uint64_t>() != kTaggedRowMark) {
    Decoder old(row);
    converted = format_1::convert_catalog(old);
    in = Decoder(converted);
    in.require(old.is_complete());
  }
  const Decoded outcome = decode_fields(in, catalog, catalog_fields);
  if (outcome == Decoded::unsupported) {
    return fail(Errc::unsupported, "the store uses features that this Varve lacks; upgrade Varve");
  }
  bool is_sound = outcome == Decoded::sound && in.is_complete() && catalog.next_id > 0 &&
                  catalog.next_layer >= kFirstLayerId;
  for (auto& [id, shard] : catalog.shards) is_sound = is_sound && link_shard(catalog, id, shard);
  for (auto& [id, volume] : catalog.volumes)
    is_sound = is_sound && link_volume(catalog, id, volume);
  if (!is_sound) return fail(Errc::corrupt, "the store's list of volumes is malformed");
  return {};
}

}  // namespace varve
