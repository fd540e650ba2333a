#include "nbd/server/host/mount_table.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <mntent.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <climits>
#include <filesystem>
#include <fstream>
#include <memory>
#include <sstream>

#include "iouring/small_file.h"

namespace varve {
namespace {

std::filesystem::path sysfs_folder_of(dev_t device) {
  return fmt::format("/sys/dev/block/{}:{}", major(device), minor(device));
}

/// Takes and gives folders of sysfs.
std::vector<std::filesystem::path> devices_directly_beneath(const std::filesystem::path& device) {
  std::error_code error;
  if (std::filesystem::exists(device / "partition", error)) return {device.parent_path()};
  struct stat status{};
  if (::stat(first_line_of(device / "loop/backing_file").c_str(), &status) == 0) {
    return {sysfs_folder_of(S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev)};
  }
  return {std::filesystem::directory_iterator(device / "slaves", error), {}};
}

/// Takes its arguments as statx() does.
std::string mountinfo_line_of(int folder, const char* path) {
  struct statx status{};
  if (::statx(folder, path, AT_EMPTY_PATH, STATX_MNT_ID, &status) != 0) return "";
  std::ifstream table("/proc/self/mountinfo");
  for (std::string line; std::getline(table, line);) {
    if (line.starts_with(fmt::format("{} ", status.stx_mnt_id))) return line;
  }
  return "";
}

}  // namespace

std::vector<MountEntry> read_mount_table(const char* path) {
  const std::unique_ptr<FILE, int (*)(FILE*)> table(::setmntent(path, "re"), ::endmntent);
  std::vector<MountEntry> entries;
  std::vector<char> line(std::size_t{4} * PATH_MAX);
  mntent entry{};
  while (table && ::getmntent_r(table.get(), &entry, line.data(), static_cast<int>(line.size())) !=
                      nullptr) {
    entries.push_back({entry.mnt_fsname, entry.mnt_dir, entry.mnt_type, entry.mnt_opts});
  }
  return entries;
}

std::vector<MountEntry> own_mounts() { return read_mount_table("/proc/self/mounts"); }

std::vector<MountEntry> system_mounts() {
  std::vector<MountEntry> mounts = read_mount_table("/proc/1/mounts");
  return mounts.empty() ? own_mounts() : mounts;
}

std::string root_of_mount_holding(const std::string& path) {
  std::string skipped;
  std::string root;
  std::istringstream(mountinfo_line_of(AT_FDCWD, path.c_str())) >> skipped >> skipped >> skipped >>
      root;
  return root;
}

std::string source_of_mount_holding(int file) {
  std::istringstream words(mountinfo_line_of(file, ""));
  std::string word;
  while (words >> word && word != "-") {
  }
  std::string source;
  words >> word >> source;
  return source;
}

bool is_within(const std::string& path, const std::string& folder) {
  return (path + '/').starts_with(folder.ends_with('/') ? folder : folder + '/');
}

std::string fuse_file_of(const std::string& device) {
  const std::string path = first_line_of(fmt::format("/sys/block/{}/loop/backing_file", device));
  // Its file system has been detached, so the file appears to be in the root folder.
  return path.starts_with(fmt::format("/{}", kFuseFilePrefix)) ? path.substr(1) : "";
}

std::vector<std::string> nbd_devices_beneath(const std::string& path) {
  // The names of loop devices' files can be made to form a circle.
  constexpr int kMostDevices = 256;
  struct stat status{};
  if (!path.starts_with("/dev/") || ::stat(path.c_str(), &status) != 0) return {};
  if (!S_ISBLK(status.st_mode)) return {};
  std::vector<std::string> names;
  std::vector<std::filesystem::path> pending{sysfs_folder_of(status.st_rdev)};
  for (int count = 0; !pending.empty() && count < kMostDevices; ++count) {
    std::error_code error;
    const std::filesystem::path device = std::filesystem::canonical(pending.back(), error);
    pending.pop_back();
    if (error) continue;
    const std::vector<std::filesystem::path> lower = devices_directly_beneath(device);
    pending.insert(pending.end(), lower.begin(), lower.end());
    const std::string name = device.filename();
    if (lower.empty() && (name.starts_with("nbd") || !fuse_file_of(name).empty()))
      names.push_back(name);
  }
  return names;
}

}  // namespace varve
