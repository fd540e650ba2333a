#include "nbd/tools/image/pending_file.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <random>
#include <vector>

#include "iouring/file_lock.h"

namespace varve {
namespace {

std::string folder_of(const std::string& path) {
  const std::size_t slash = path.rfind('/');
  return slash == std::string::npos ? "./" : path.substr(0, slash + 1);
}

std::string hidden_path_beside(const std::string& path) {
  std::random_device random;
  return fmt::format("{}.varve-partial-{:08x}{:08x}", folder_of(path), random(), random());
}

std::string link_to(int file) { return fmt::format("/proc/self/fd/{}", file); }

/// These hold the ACL and the security label. One that this user may not set is left out.
void copy_attributes(int from, int to) {
  std::vector<char> names(XATTR_LIST_MAX);
  std::vector<char> value(XATTR_SIZE_MAX);
  ::fremovexattr(to, "system.posix_acl_access");
  const ssize_t end = ::flistxattr(from, names.data(), names.size());
  for (const char* name = names.data(); name - names.data() < end; name += std::strlen(name) + 1) {
    const ssize_t size = ::fgetxattr(from, name, value.data(), value.size());
    if (size >= 0) ::fsetxattr(to, name, value.data(), static_cast<std::size_t>(size), 0);
  }
}

Result<> copy_ownership(int replaced, int file) {
  struct statx old{};
  if (::statx(replaced, "", AT_EMPTY_PATH, STATX_BASIC_STATS, &old) != 0) {
    return system_failure(errno, "examine the file");
  }
  if ((old.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0) {
    return fail(Errc::not_permitted, "it is a mount point");
  }
  if (::fchown(file, old.stx_uid, old.stx_gid) != 0) {
    return fail(Errc::not_permitted, "this user cannot create a file with the same owner");
  }
  // Some file systems have no modes.
  ::fchmod(file, old.stx_mode & ACCESSPERMS);
  copy_attributes(replaced, file);
  return {};
}

}  // namespace

Result<std::unique_ptr<PendingFile>> PendingFile::create(const std::string& path,
                                                         const Descriptor& replaced) {
  // A symbolic link stays, and the file that it leads to is replaced.
  std::error_code error;
  auto file = std::make_unique<PendingFile>(
      replaced ? std::filesystem::canonical(path, error).string() : path,
      static_cast<bool>(replaced));
  if (error) return system_failure(error.value(), "find", path);
  VARVE_TRY(file->open());
  if (replaced) VARVE_TRY(copy_ownership(replaced.get(), file->get()));
  return file;
}

PendingFile::~PendingFile() {
  if (!hidden_path_.empty()) ::unlink(hidden_path_.c_str());
}

Result<> PendingFile::open() {
  file_ = Descriptor(::open(folder_of(path_).c_str(), O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600));
  if (file_ && ::access(link_to(get()).c_str(), F_OK) == 0) return {};
  const std::string hidden = hidden_path_beside(path_);
  const int file = ::open(hidden.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
  if (file < 0 && replaces_ && (errno == EACCES || errno == EPERM || errno == EROFS)) {
    return fail(Errc::not_permitted, "its folder cannot be written");
  }
  if (file < 0) return system_failure(errno, "create", path_);
  file_ = Descriptor(file);
  hidden_path_ = hidden;
  return {};
}

Result<> PendingFile::give_hidden_name() {
  if (!hidden_path_.empty()) return {};
  const std::string hidden = hidden_path_beside(path_);
  if (::linkat(AT_FDCWD, link_to(get()).c_str(), AT_FDCWD, hidden.c_str(), AT_SYMLINK_FOLLOW) !=
      0) {
    return system_failure(errno, "create", path_);
  }
  hidden_path_ = hidden;
  // On Linux 6.1, btrfs skips the sync of a file without a name, and a power cut then empties it.
  if (::fsync(get()) != 0) return system_failure(errno, "sync", path_);
  return {};
}

Result<> PendingFile::give_final_name() {
  const char* const from = hidden_path_.c_str();
  int result =
      ::renameat2(AT_FDCWD, from, AT_FDCWD, path_.c_str(), replaces_ ? 0 : RENAME_NOREPLACE);
  // NFS has no RENAME_NOREPLACE.
  if (result != 0 && errno == EINVAL && !replaces_) {
    if (::access(path_.c_str(), F_OK) == 0) return system_failure(EEXIST, "create", path_);
    result = std::rename(from, path_.c_str());
  }
  if (result != 0) return system_failure(errno, replaces_ ? "replace" : "create", path_);
  hidden_path_.clear();
  return {};
}

Result<> PendingFile::publish() {
  VARVE_TRY(give_hidden_name());
  VARVE_TRY(give_final_name());
  return sync_folder_of(path_, file_);
}

}  // namespace varve
