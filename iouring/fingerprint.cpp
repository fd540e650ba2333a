#include "iouring/fingerprint.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <xxhash.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <filesystem>
#include <optional>

#include "iouring/descriptor.h"
#include "iouring/small_file.h"

namespace varve {
namespace {

constexpr std::uint32_t kZfsMagic = 0x2fc12fc1;
constexpr std::uint32_t kBcachefsMagic = 0xca451a4e;
/// FAT, SMB and FUSE are among those that may number a file anew at each mount.
constexpr std::array<std::uint32_t, 10> kHostsWithLastingInodes{
    EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,      TMPFS_MAGIC,
    NFS_SUPER_MAGIC,  kZfsMagic,       kBcachefsMagic,    OVERLAYFS_SUPER_MAGIC, CEPH_SUPER_MAGIC};
/// Where sysfs has a disk's lasting name, best first.
constexpr std::array<const char*, 6> kSerialAttributes{"dm/uuid",     "md/uuid", "wwid",
                                                       "device/wwid", "serial",  "device/serial"};

std::uint64_t nonzero_hash(std::string_view text) {
  return std::max<std::uint64_t>(XXH3_64bits(text.data(), text.size()), 1);
}

/// Not from f_fsid, which changes with the file system's UUID, is random while a clone of it is
/// mounted, and on some kernels depends on the device's number.
std::optional<std::uint64_t> btrfs_subvolume_of(int file) {
  alignas(file_handle) std::array<unsigned char, sizeof(file_handle) + MAX_HANDLE_SZ> room{};
  auto* handle = reinterpret_cast<file_handle*>(room.data());
  handle->handle_bytes = MAX_HANDLE_SZ;
  int mount = 0;
  if (::name_to_handle_at(file, "", handle, &mount, AT_EMPTY_PATH) != 0) return std::nullopt;
  // The handle starts with the numbers of the inode and of its subvolume.
  std::array<std::uint64_t, 2> numbers{};
  std::memcpy(numbers.data(), &room[sizeof(file_handle)], sizeof numbers);
  return numbers[1];
}

Fingerprint fingerprint_of_regular(int file, const struct statx& status) {
  struct statfs host{};
  if (::fstatfs(file, &host) != 0) return {};
  const auto type = static_cast<std::uint32_t>(host.f_type);
  if (std::ranges::count(kHostsWithLastingInodes, type) == 0) {
    return fingerprint_of_serial(fmt::format("a file on {:x}", type));
  }
  // A btrfs snapshot keeps its inodes, but is a subvolume of its own.
  const std::optional<std::uint64_t> subvolume =
      type == BTRFS_SUPER_MAGIC ? btrfs_subvolume_of(file) : std::optional<std::uint64_t>(0);
  if (!subvolume) return {};
  // Overlayfs may put the number of a layer into the upper bits.
  const auto inode = static_cast<std::uint32_t>(status.stx_ino);
  Fingerprint print = fingerprint_of_serial(fmt::format("inode {} in {:x}", inode, *subvolume));
  if ((status.stx_mask & STATX_BTIME) != 0) {
    print.birth =
        nonzero_hash(fmt::format("{}.{}", status.stx_btime.tv_sec, status.stx_btime.tv_nsec));
  }
  return print;
}

Fingerprint fingerprint_of_path(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_PATH | O_CLOEXEC));
  return file ? fingerprint_of(file.get()) : Fingerprint{};
}

/// Of the part of `whole` that begins at `start`.
Fingerprint fingerprint_of_part(Fingerprint whole, const std::string& start) {
  if (whole.is_known() && start != "0") {
    whole.number = nonzero_hash(fmt::format("{} from {}", whole.number, start));
  }
  return whole;
}

/// cryptsetup gives a device the UUID CRYPT-TYPE-[UUID-]NAME, with the name that it was opened as.
std::string without_mapping_name(const std::string& serial) {
  constexpr std::string_view kMark = "CRYPT-";
  constexpr std::size_t kUuidDigits = 32;
  const std::size_t mark = serial.find(kMark);
  if (mark == std::string::npos) return serial;
  const std::size_t start = serial.find('-', mark + kMark.size()) + 1;
  const bool has_uuid = serial.find_first_not_of("0123456789abcdef", start) == start + kUuidDigits;
  // kpartx puts the number of a partition before the mark.
  return serial.substr(0, mark + kMark.size()) + serial.substr(start, has_uuid ? kUuidDigits : 0);
}

std::vector<std::filesystem::path> entries_of(const std::string& folder) {
  std::vector<std::filesystem::path> entries;
  std::error_code error;
  for (std::filesystem::directory_iterator entry(folder, error), end; !error && entry != end;
       entry.increment(error)) {
    entries.push_back(entry->path());
  }
  std::ranges::sort(entries);
  return entries;
}

}  // namespace

Fingerprint fingerprint_of_serial(std::string_view serial) { return {nonzero_hash(serial)}; }

Fingerprint fingerprint_of_disk(const std::string& sysfs) {
  if (first_line_of(sysfs + "/dev").empty()) return {};
  // A partition's number, unlike its start, stays when it is moved.
  if (const std::string partition = first_line_of(sysfs + "/partition"); !partition.empty()) {
    return fingerprint_of_part(fingerprint_of_disk(sysfs + "/.."), "partition " + partition);
  }
  if (const std::string file = first_line_of(sysfs + "/loop/backing_file"); !file.empty()) {
    // A path from another mount namespace could lead back to this very device.
    std::error_code error;
    if (!std::filesystem::is_regular_file(file, error)) return {};
    return fingerprint_of_part(fingerprint_of_path(file), first_line_of(sysfs + "/loop/offset"));
  }
  for (const char* attribute : kSerialAttributes) {
    const std::string serial = first_line_of(sysfs + "/" + attribute);
    if (!serial.empty()) return fingerprint_of_serial(without_mapping_name(serial));
  }
  return fingerprint_of_serial("a disk without a serial number");
}

Fingerprint fingerprint_of(int file) {
  struct statx status{};
  if (::statx(file, "", AT_EMPTY_PATH, STATX_TYPE | STATX_INO | STATX_BTIME, &status) != 0) {
    return {};
  }
  if (S_ISREG(status.stx_mode)) return fingerprint_of_regular(file, status);
  if (!S_ISBLK(status.stx_mode)) return {};
  return fingerprint_of_disk(
      fmt::format("/sys/dev/block/{}:{}", status.stx_rdev_major, status.stx_rdev_minor));
}

std::vector<std::string> find_by_fingerprint(const Fingerprint& wanted,
                                             const std::vector<std::string>& folders) {
  std::vector<std::string> found;
  if (!wanted.is_known()) return found;
  const auto consider = [&](const std::string& path) {
    const Fingerprint print = fingerprint_of_path(path);
    if (print.is_known() && !print.differs_from(wanted)) found.push_back(path);
  };
  // A file that lies under a loop device must be used through that, so devices come first.
  for (const std::filesystem::path& disk : entries_of("/sys/class/block")) {
    std::string name = disk.filename();
    std::ranges::replace(name, '!', '/');
    if (first_line_of(disk / "size") != "0") consider("/dev/" + name);
  }
  for (const std::string& folder : folders) {
    for (const std::filesystem::path& entry : entries_of(folder)) {
      std::error_code error;
      if (std::filesystem::is_regular_file(entry, error)) consider(entry);
    }
  }
  return found;
}

}  // namespace varve
