#include "nbd/server/listing.h"

#include <algorithm>
#include <span>

namespace varve {
namespace {

constexpr std::size_t kFullPageNames = 64;
constexpr std::size_t kMaxVolumesWithListedSnapshots = 64;
constexpr std::size_t kListedSnapshots = 16;

void add_newest_snapshots(const Store& store, const VolumeInfo& volume,
                          std::vector<std::string>& names) {
  const Result<ShardInfo> shard = store.shard(volume.name);
  if (!shard) return;
  const std::span<const SnapshotInfo> all = shard->snapshots;
  for (const SnapshotInfo& snapshot : all.last(std::min(all.size(), kListedSnapshots))) {
    const ExportName name{volume.name, ExportName::Kind::snapshot, snapshot.epoch};
    const Result<std::vector<VolumeInfo>> held = store.volumes_at(name);
    if (!held || std::ranges::count(*held, volume.name, &VolumeInfo::name) == 0) continue;
    names.push_back(to_string(name));
    if (!snapshot.label.empty()) names.push_back(volume.name + "@" + snapshot.label);
  }
}

}  // namespace

ListingPage list_exports(const Store& store, const std::string& after_volume) {
  const std::vector<VolumeInfo> volumes = store.volumes();
  ListingPage page;
  for (const VolumeInfo& volume : volumes) {
    if (volume.name <= after_volume) continue;
    page.names.push_back(volume.name);
    page.last_volume = volume.name;
    if (volumes.size() <= kMaxVolumesWithListedSnapshots) {
      add_newest_snapshots(store, volume, page.names);
    }
    if (page.names.size() >= kFullPageNames) break;
  }
  return page;
}

}  // namespace varve
