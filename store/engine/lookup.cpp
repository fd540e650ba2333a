#include "store/engine/lookup.h"

#include <ranges>

#include "store/epoch/rules.h"

namespace varve {
namespace {

/// A few of the volumes: some clients cut a long message short.
std::string some_volumes(const Catalog& catalog) {
  constexpr std::size_t kMaxListBytes = 100;
  if (catalog.live_volumes.empty())
    return std::string(kVolumeListHint) + "none, and `varve create` makes one";
  std::string list;
  for (const auto& [name, volume] : catalog.live_volumes) {
    if (list.size() + name.size() > kMaxListBytes) return std::string(kLongVolumeListHint);
    list += (list.empty() ? "" : ", ") + quote(name);
  }
  return std::string(kVolumeListHint) + list;
}

Result<VolumeAt> volume_in_snapshot(Volume& volume, const ExportName& name) {
  const Result<Epoch> epoch = find_snapshot(*volume.shard, name);
  if (!epoch) return failure_of(epoch);
  if (volume.exists_at(*epoch)) return VolumeAt{&volume, *epoch};
  return fail(Errc::not_found, "snapshot {} does not hold {}, which was created in epoch {}",
              raw(*epoch), quote(volume.name), raw(volume.created));
}

Result<VolumeAt> volume_by_nonce(const Catalog& catalog, const ExportName& name) {
  for (const auto& [id, shard] : catalog.shards) {
    const auto snapshot = shard.snapshots.find(name.epoch);
    if (snapshot == shard.snapshots.end() || snapshot->second.nonce != name.nonce ||
        snapshot->second.nonce == 0) {
      continue;
    }
    // Once it has been without a reader, it may have been pruned.
    if (snapshot->second.state == Snapshot::State::released && snapshot->second.readers == 0)
      continue;
    for (Volume* volume : shard.volumes) {
      if (volume->name == name.name && volume->exists_at(name.epoch)) {
        return VolumeAt{volume, name.epoch};
      }
    }
  }
  return fail(Errc::not_found, "the snapshot {} is gone", quote(to_string(name)));
}

}  // namespace

Result<Volume*> find_volume(const Catalog& catalog, const std::string& name) {
  if (name.empty()) {
    if (catalog.live_volumes.size() == 1) return catalog.live_volumes.begin()->second;
    return fail(Errc::not_found, "name a volume{}", some_volumes(catalog));
  }
  const auto found = catalog.live_volumes.find(name);
  if (found != catalog.live_volumes.end()) return found->second;
  return fail(Errc::not_found, "there is no volume {}{}", quote(name), some_volumes(catalog));
}

Result<Shard*> find_shard(const Catalog& catalog, const std::string& name) {
  const Result<Volume*> volume = find_volume(catalog, name);
  if (volume) return (*volume)->shard;
  const auto found = catalog.live_shards.find(name);
  if (found != catalog.live_shards.end()) return found->second;
  if (name.empty()) return failure_of(volume);
  return fail(Errc::not_found, "there is no volume or shard {}{}", quote(name),
              some_volumes(catalog));
}

Result<Epoch> find_snapshot(const Shard& shard, const ExportName& name) {
  if (name.kind == ExportName::Kind::label) {
    const auto found = shard.labels.find(name.label);
    if (found != shard.labels.end()) return found->second;
    return fail(Errc::not_found, "{} has no snapshot labelled {}; `varve stat` lists them",
                quote(shard.name), quote(name.label));
  }
  if (name.kind != ExportName::Kind::hce && name.kind != ExportName::Kind::snapshot) {
    return fail(Errc::invalid,
                "{} is not a snapshot; name one as in disk@7, disk@LABEL or disk@hce",
                quote(to_string(name)));
  }
  const Epoch epoch = name.kind == ExportName::Kind::hce ? shard.hce : name.epoch;
  if (shard.kept(epoch) == nullptr) return no_such_snapshot(shard, epoch);
  return epoch;
}

Result<VolumeAt> find_volume_at(Catalog& catalog, const ExportName& name) {
  if (name.nonce) return volume_by_nonce(catalog, name);
  Result<VolumeAt> found = find_volume(catalog, name.name).and_then([&](Volume* volume) {
    return volume_in_snapshot(*volume, name);
  });
  if (found) return found;
  for (auto& [id, volume] : catalog.volumes | std::views::reverse) {
    if (volume.is_live() || volume.name != name.name) continue;
    if (Result<VolumeAt> removed = volume_in_snapshot(volume, name)) return removed;
  }
  return found;
}

}  // namespace varve
