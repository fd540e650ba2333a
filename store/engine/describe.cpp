#include "store/engine/describe.h"

namespace varve {
namespace {

std::string name_of_origin(const Catalog& catalog, const Origin& origin) {
  const Volume& source = catalog.volumes.at(origin.volume);
  // Within one shard the epoch tells two volumes of one name apart.
  const auto has_taken_name = [&](const auto& entry) {
    return entry.second.name == source.name && entry.second.shard != source.shard &&
           entry.first > source.id;
  };
  const bool is_ambiguous =
      !source.is_live() && std::ranges::any_of(catalog.volumes, has_taken_name);
  return fmt::format("{}@{}{}", source.name, raw(origin.epoch), is_ambiguous ? " (removed)" : "");
}

}  // namespace

StoreInfo describe_store(const Engine& engine) {
  const Superblock& superblock = engine.media.superblock();
  const Catalog& catalog = engine.catalog;
  const SpaceBudget budget = engine.budget();
  const std::uint64_t used = budget.used_bytes() + engine.schedule.backlog().bytes;
  const std::uint64_t paid =
      std::min(engine.schedule.backlog().reserved, engine.schedule.backlog().bytes);
  const std::uint64_t taken = used + budget.set_aside_bytes() - paid;
  return {.id = fmt::format("{:016x}{:016x}", superblock.id[0], superblock.id[1]),
          .size_bytes = superblock.geometry.size_bytes,
          .segment_bytes = superblock.geometry.segment_bytes,
          .used_bytes = used,
          .index_bytes = budget.index_bytes(),
          .free_bytes = std::max(budget.limit_bytes(), taken) - taken,
          .device_bytes_written = engine.media.bytes_written(),
          .checksum_errors = engine.verifier.errors(),
          .cleaned_segments = engine.cleaner.cleaned_segments(),
          .cleaned_bytes = engine.cleaner.cleaned_bytes(),
          .tidied_bytes = engine.tidier.tidied_bytes(),
          .garbage_bytes = budget.garbage_bytes(),
          .reclaiming = engine.is_reclaiming(),
          .failure = engine.media.failure(),
          .halves = engine.media.describe_halves(),
          .parent = superblock.parent,
          .format = superblock.format,
          .settings = catalog.settings,
          .formatted = catalog.formatted,
          .last_scrub = catalog.last_scrub,
          .current_scrub = catalog.scrub ? std::optional(catalog.scrub->totals) : std::nullopt,
          .reserved_bytes = budget.set_aside_bytes()};
}

ShardInfo summarize_shard(const Shard& shard) {
  const Snapshot* hce = shard.kept(shard.hce);
  ShardInfo info{.name = shard.name,
                 .hce = shard.hce,
                 .staging = shard.staging,
                 .changed = shard.last_change > shard.hce && !shard.lease,
                 .settings = shard.settings,
                 .is_leased = shard.lease.has_value(),
                 .round_epoch = shard.group.round ? shard.group.round->epoch : Epoch{},
                 .has_batch = shard.has_batch_up_to(kForever),
                 .is_about_to_discard = shard.group.round && shard.group.round->discards_writes(),
                 .id = shard.id,
                 .nonce = hce != nullptr ? hce->nonce : 0,
                 .member_name = shard.member_name.empty() ? shard.name : shard.member_name,
                 .skipped_commits = shard.skipped_commits};
  for (const Volume* volume : shard.live_volumes()) {
    // Callers address a shard by one of its volumes, so there is always one.
    if (volume->exists_at(shard.shown()) || shard.hce == Epoch{}) {
      info.volumes.push_back(volume->name);
    }
  }
  std::ranges::sort(info.volumes);
  std::ranges::copy(shard.intent_logs(), std::back_inserter(info.intent_logs));
  return info;
}

ShardInfo describe_shard(const Shard& shard) {
  ShardInfo info = summarize_shard(shard);
  const std::set<Epoch> held = shard.held_snapshots();
  info.snapshots.reserve(shard.snapshots.size());
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    if (snapshot.state != Snapshot::State::kept) continue;
    info.snapshots.push_back({epoch, snapshot.label, snapshot.time, snapshot.nonce,
                              held.contains(epoch), snapshot.is_protected});
  }
  return info;
}

VolumeInfo describe_volume(const Engine& engine, const Volume& volume, Epoch epoch) {
  VolumeInfo info{
      .name = volume.name,
      .shard = volume.shard->name,
      .size_bytes = volume.size_at(epoch),
      .settings = volume.settings,
      .clients = engine.attachments.count_of(volume.id, [](const Attachment&) { return true; })};
  info.id = volume.id;
  if (volume.settings.get(kReserve).is_full) info.settings.set(kReserve, {volume.size(), true});
  info.set_aside_bytes = engine.accounts.set_aside_for(volume.id);
  if (volume.settings.get(kExclusive)) {
    const std::vector<WriterIdentity> writers = engine.attachments.writers_of(volume.id);
    if (!writers.empty()) info.writer = writers.front().description;
  }
  info.evicted = volume.evicted.size();
  info.lineage = volume.lineage;
  info.is_committed = volume.created <= volume.shard->hce;
  if (const std::optional<Origin>& origin = volume.origin) {
    const Volume& source = engine.catalog.volumes.at(origin->volume);
    info.origin = name_of_origin(engine.catalog, *origin);
    info.origin_shard = source.shard->name;
    // Elsewhere the lineage of its old name may be another volume's of that shard.
    const bool is_ambiguous = source.lineage.is_from_name() &&
                              source.lineage.renamed_in != Epoch{} &&
                              source.shard->volumes.size() > 1;
    if (!is_ambiguous) {
      info.origin_snapshot = {source.lineage.id, origin->epoch,
                              source.shard->snapshots.at(origin->epoch).nonce};
    }
  }
  if (volume.split) {
    info.split = {std::min(range_of(volume.split->next_window).offset, info.size_bytes),
                  engine.splitter.obstacle_of(volume)};
  }
  info.is_incomplete = engine.catalog.is_incomplete_at(volume, epoch);
  info.is_importing = info.is_incomplete && epoch == volume.shard->staging &&
                      engine.attachments.has_importer(volume.id);
  return info;
}

}  // namespace varve
