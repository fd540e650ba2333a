#include "nbd/server/host/store_location.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <filesystem>
#include <span>

#include "iouring/descriptor.h"
#include "nbd/server/host/mount_table.h"
#include "nbd/server/host/supervisor.h"
#include "store/api/types.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

constexpr const char* kDeviceLocation = "device";

std::filesystem::path without_links(const std::string& path) {
  std::error_code error;
  return std::filesystem::weakly_canonical(std::filesystem::absolute(path, error), error);
}

/// A bare mount point and the root of what is mounted there differ in their inode numbers. Device
/// numbers would not last through a reboot.
std::string location_of(const std::string& path) {
  struct stat status{};
  if (::stat(path.c_str(), &status) == 0 && S_ISBLK(status.st_mode)) return kDeviceLocation;
  if (::stat(without_links(path).parent_path().c_str(), &status) != 0) return "";
  return fmt::format("folder-{}", status.st_ino);
}

/// A symbolic link whose target is the location, because a link is never half written.
std::filesystem::path location_record(const std::string& path) {
  const std::string folder = cache_directory();
  if (folder.empty()) return {};
  return fmt::format("{}/location-{:x}", folder, raw(checksum_of(std::as_bytes(std::span(path)))));
}

/// Empty if /etc/fstab has none above `path`.
std::string absent_mount_above(const std::string& path) {
  // The sandbox of a unit makes a mount point of each folder that it may write.
  const std::vector<MountEntry> mounted =
      is_supervised() ? system_mounts() : read_mount_table("/proc/self/mounts");
  const std::string place = without_links(path);
  for (const MountEntry& entry : read_mount_table("/etc/fstab")) {
    if (!entry.folder.starts_with('/') || mounted.empty()) continue;
    std::string folder = (without_links(entry.folder) / "").parent_path();
    if (folder != "/" && is_within(place, folder) &&
        std::ranges::count(mounted, folder, &MountEntry::folder) == 0) {
      return folder;
    }
  }
  return "";
}

}  // namespace

Result<> check_is_not_write_protected(const std::string& path) {
  struct statx status{};
  if (::statx(AT_FDCWD, path.c_str(), 0, STATX_TYPE, &status) != 0) return {};
  if (S_ISBLK(status.stx_mode)) {
    const Descriptor device(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
    int is_read_only = 0;
    if (::ioctl(device.get(), BLKROGET, &is_read_only) != 0 || is_read_only == 0) return {};
    return fail(Errc::not_permitted, "{} is a read-only device", quote_path(path));
  }
  if (!S_ISREG(status.stx_mode)) return {};
  if ((status.stx_attributes & STATX_ATTR_IMMUTABLE) != 0) {
    return fail(Errc::not_permitted, "{} is immutable; run 'chattr -i' on it to allow writes",
                quote_path(path));
  }
  struct statvfs mount{};
  if (::statvfs(path.c_str(), &mount) != 0 || (mount.f_flag & ST_RDONLY) == 0) return {};
  return fail(Errc::not_permitted, "{} is on a read-only mount{}", quote_path(path),
              is_supervised() ? ", or the unit lacks ReadWritePaths= for it" : "");
}

Result<> check_outlasts_reboot(const std::string& path) {
  struct statfs host{};
  std::error_code error;
  if (!std::filesystem::is_regular_file(path, error) || ::statfs(path.c_str(), &host) != 0)
    return {};
  const auto type = static_cast<std::uint32_t>(host.f_type);
  if (type != TMPFS_MAGIC && type != RAMFS_MAGIC) return {};
  return fail(Errc::unsupported,
              "{} is on {}, which keeps it in memory only; it will be gone after a reboot",
              quote_path(path), type == TMPFS_MAGIC ? "tmpfs" : "ramfs");
}

Result<> check_outlasts_unit(const std::string& path) {
  if (!is_supervised()) return {};
  const std::string root = root_of_mount_holding(without_links(path).parent_path());
  if (root.find("/systemd-private-") == std::string::npos) return {};
  return fail(Errc::invalid,
              "{} is in a temporary folder of the server's unit, which systemd deletes when that "
              "stops; choose a path outside /tmp and /var/tmp",
              quote_path(path));
}

void remember_location(const std::string& path) {
  const std::filesystem::path record = location_record(path);
  std::error_code error;
  if (record.empty() || !std::filesystem::exists(path, error)) return;
  // A store in memory is meant to be made anew at each boot.
  const std::string location = check_outlasts_reboot(path) ? location_of(path) : "";
  if (std::filesystem::read_symlink(record, error) == location) return;
  std::filesystem::remove(record, error);
  if (!location.empty()) std::filesystem::create_symlink(location, record, error);
}

Result<> check_location_is_present(const std::string& path) {
  constexpr const char* kAdvice = "or make a new store there with 'varve format'";
  if (const std::string folder = absent_mount_above(path); !folder.empty()) {
    return fail(Errc::not_found,
                "there is no store {}, and {} of /etc/fstab is not mounted; mount it, {}",
                quote_path(path), quote_path(folder), kAdvice);
  }
  std::error_code error;
  const std::string before = std::filesystem::read_symlink(location_record(path), error);
  if (before.empty() || (before != kDeviceLocation && before == location_of(path))) return {};
  return fail(
      Errc::not_found,
      "{} held a store, but its {} has changed since then; bring back the disk or the mount, {}",
      quote_path(path), before == kDeviceLocation ? "device" : "folder", kAdvice);
}

}  // namespace varve
