#include "nbd/tools/mount/volume_mounts.h"

#include <set>

#include "iouring/small_file.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/attach/device_label.h"
#include "nbd/tools/attach/export_watch.h"
#include "nbd/tools/mount/file_system.h"

namespace varve {
namespace {

/// The latest first. Of the mounts of one file system, it prefers one that no other hides.
template <typename Wanted>
std::vector<MountEntry> writable_mounts_on(const Wanted& is_wanted_device) {
  std::vector<MountEntry> chosen;
  for (const MountEntry& mount : own_mounts()) {
    if (has_mount_option(mount.options, "ro") ||
        std::ranges::none_of(nbd_devices_beneath(mount.source), is_wanted_device))
      continue;
    const auto earlier = std::ranges::find(chosen, mount.source, &MountEntry::source);
    if (earlier == chosen.end()) {
      chosen.insert(chosen.begin(), mount);
    } else if (!open_mount_point(*earlier)) {
      *earlier = mount;
    }
  }
  return chosen;
}

Result<std::string> tag_of_volume(const std::string& store, const std::string& volume) {
  return ExportWatch::open(store, volume).map([](const ExportWatch& watch) {
    return volume_tag(watch.state().continuity);
  });
}

std::uint64_t sectors_of(const std::string& device) {
  return whole_number<std::uint64_t>(first_line_of(fmt::format("/sys/block/{}/size", device)))
      .value_or(0);
}

}  // namespace

Result<std::vector<MountEntry>> mounts_of_shard(Session& session, const std::string& store,
                                                const std::string& name) {
  const Result<ListReply> listed = session.call(ListRequest{});
  if (!listed) return failure_of(listed);
  std::string shard = name;
  for (const ListedVolume& entry : listed->volumes) {
    if (entry.volume.name == name) shard = entry.volume.shard;
  }
  std::set<std::string> volumes;
  for (const ListedVolume& entry : listed->volumes) {
    if (entry.volume.shard == shard) volumes.insert(entry.volume.name);
  }
  std::set<std::string> tags;
  std::set<std::string> peers;
  for (const ClientEntry& client : listed->connections) {
    if (!volumes.contains(client.export_name)) continue;
    const Result<std::string> tag = tag_of_volume(store, client.export_name);
    if (!tag) return failure_of(tag);
    tags.insert(*tag);
    peers.insert(client.peer);
  }
  return writable_mounts_on([&](const std::string& device) {
    // A device of nbd-client has no tags, but the server knows the process that connected it.
    const DeviceLabel label = DeviceLabel::of(device);
    return peers.contains(fmt::format("process {}", label.connector)) ||
           std::ranges::any_of(tags, [&](const std::string& tag) { return label.has(tag); });
  });
}

Result<std::string> grow_mount_of(const std::string& store, const VolumeInfo& volume) {
  constexpr std::uint64_t kSysfsSectorBytes = 512;
  const auto is_for_mount = [](const std::string& device) {
    return DeviceLabel::of(device).is_for_mount();
  };
  if (volume.clients == 0 || writable_mounts_on(is_for_mount).empty()) return "";
  const Result<std::string> tag = tag_of_volume(store, volume.name);
  VARVE_TRY(tag);
  std::string device;
  const std::vector<MountEntry> mounts = writable_mounts_on([&](const std::string& name) {
    if (is_for_mount(name) && DeviceLabel::of(name).has(*tag)) device = name;
    return device == name;
  });
  const auto mount = std::ranges::find(mounts, "/dev/" + device, &MountEntry::source);
  if (mount == mounts.end()) return "";
  for (const RetryTimer retry; sectors_of(device) < volume.size_bytes / kSysfsSectorBytes;) {
    if (!retry.wait(std::chrono::seconds(30)))
      return fail(Errc::io, "{} has not grown", mount->source);
  }
  return grow_file_system(*mount).map([&] { return mount->folder; });
}

}  // namespace varve
