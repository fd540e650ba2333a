#include "nbd/server/control/concealment.h"

namespace varve {
namespace {

/// For a name, or an export of it.
bool sees_export(const Guard& guard, const std::string& text) {
  return guard.sees(text.substr(0, text.find_first_of("@+")));
}

void hide(const Guard& guard, std::string& name) {
  if (!name.empty() && !sees_export(guard, name)) name = Guard::kHidden;
}

void hide(const Guard& guard, std::optional<std::vector<std::string>>& names) {
  if (!names) return;
  for (std::string& name : *names) hide(guard, name);
}

void hide(const Guard& guard, std::vector<ClientEntry>& clients) {
  std::erase_if(clients,
                [&](const ClientEntry& it) { return !sees_export(guard, it.export_name); });
}

void hide(const Guard& guard, ExportStat& summary) {
  std::erase_if(summary.volumes, [&](const VolumeInfo& it) { return !guard.sees(it.name); });
  for (VolumeInfo& volume : summary.volumes) conceal(guard, volume);
  hide(guard, summary.epochs.shard);
  hide(guard, summary.connections);
}

}  // namespace

void conceal(const Guard& guard, VolumeInfo& volume) {
  hide(guard, volume.shard);
  hide(guard, volume.origin);
}

void conceal(const Guard& guard, Freed& freed) { hide(guard, freed.clones); }

void conceal(const Guard& guard, ListReply& list) {
  std::erase_if(list.volumes, [&](const ListedVolume& it) { return !guard.sees(it.volume.name); });
  for (ListedVolume& listed : list.volumes) conceal(guard, listed.volume);
  hide(guard, list.connections);
  // Without these, nothing claims that the rows add up.
  list.index_bytes.reset();
  list.pinned_bytes.reset();
  if (!list.pinned) return;
  std::erase_if(*list.pinned, [&](const PinnedSpace& it) { return !guard.sees(it.name); });
  for (PinnedSpace& part : *list.pinned) {
    for (std::string& clone : part.clones) hide(guard, clone);
  }
}

void conceal(const Guard& guard, TimelineStat& timeline) {
  hide(guard, timeline.summary);
  for (EpochEntry& snapshot : timeline.snapshots) hide(guard, snapshot.clones);
}

void conceal(const Guard& guard, EpochStat& stat) {
  hide(guard, stat.summary);
  hide(guard, stat.entry.clones);
}

void conceal(const Guard& guard, SetReply& reply) {
  hide(guard, reply.shard);
  conceal(guard, reply.freed);
}

void conceal(const Guard& /*guard*/, TrafficReply& traffic) {
  traffic.store.halves.clear();
  traffic.store.parent.reset();
}

void conceal(const Guard& guard, LineagesReply& lineages) {
  std::erase_if(lineages.volumes, [&](const NamedLineage& it) { return !guard.sees(it.name); });
  for (NamedLineage& volume : lineages.volumes) hide(guard, volume.shard);
}

}  // namespace varve
