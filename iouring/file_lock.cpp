#include "iouring/file_lock.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <thread>

#include "iouring/host.h"

namespace varve {
namespace {

constexpr std::chrono::milliseconds kFenceRetryInterval{2};
constexpr std::chrono::seconds kFenceTimeout{5};

Failure in_use(const std::string& path) {
  return fail(Errc::busy, "{} is in use by another process; stop that first", quote_path(path));
}

/// False if the path exists already.
Result<bool> create_durably(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return errno == EEXIST ? Result<bool>(false) : system_failure(errno, "create", path);

  VARVE_TRY(sync_folder_of(path, file));
  return true;
}

Result<Descriptor> take_owner_lock(const std::string& path, int access, bool is_block_device) {
  Descriptor owner_lock(::open(path.c_str(), access | (is_block_device ? O_EXCL : 0)));
  if (!owner_lock && errno == EBUSY) {
    return fail(Errc::busy,
                "{} is mounted or in use by another process; unmount or stop that first",
                quote_path(path));
  }
  if (!owner_lock) return system_failure(errno, "open", path);

  struct flock whole_file{};
  whole_file.l_type = (access & O_ACCMODE) == O_RDONLY ? F_RDLCK : F_WRLCK;
  if (fcntl(owner_lock.get(), F_OFD_SETLK, &whole_file) == 0) return owner_lock;
  return errno == EAGAIN || errno == EACCES ? in_use(path) : system_failure(errno, "lock", path);
}

/// NFS and SMB turn flock() into a lock like the owner lock, so there the fence would wait for
/// ourselves.
bool has_separate_locks(const Descriptor& file) {
  const std::uint32_t type = file_system_type(file.get());
  return type != NFS_SUPER_MAGIC && type != CIFS_SUPER_MAGIC && type != SMB2_SUPER_MAGIC;
}

Result<> wait_for_fence(const Descriptor& file, const std::string& path, bool read_only) {
  const auto deadline = std::chrono::steady_clock::now() + kFenceTimeout;
  while (flock(file.get(), (read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) return system_failure(errno, "lock", path);
    if (std::chrono::steady_clock::now() > deadline) return in_use(path);
    std::this_thread::sleep_for(kFenceRetryInterval);
  }
  return {};
}

bool is_same_file(const Descriptor& one, const Descriptor& other) {
  struct stat first{};
  struct stat second{};
  return fstat(one.get(), &first) == 0 && fstat(other.get(), &second) == 0 &&
         first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

/// False for a file. Fails for anything else, such as a FIFO, whose opening could block.
Result<bool> is_block_device_at(const std::string& path) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return system_failure(errno, "open", path);
  if (S_ISBLK(status.st_mode) || S_ISREG(status.st_mode)) return S_ISBLK(status.st_mode);
  return fail(Errc::invalid, "{} is {}; name a file or a block device", quote_path(path),
              S_ISDIR(status.st_mode) ? "a directory" : "a special file");
}

}  // namespace

Result<> sync_folder_of(const std::string& path, const Descriptor& file) {
  const std::size_t slash = path.rfind('/');
  const std::string parent = slash == std::string::npos ? "." : path.substr(0, slash + 1);
  const Descriptor folder(::open(parent.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  // A folder that we may write but not read cannot be synced alone.
  const int result = folder ? fsync(folder.get()) : syncfs(file.get());
  if (result != 0 && errno != EINVAL) return system_failure(errno, "sync", parent);
  return {};
}

Result<LockedFile> open_unlocked(const std::string& path) {
  const Result<bool> is_device = is_block_device_at(path);
  if (!is_device) return failure_of(is_device);
  Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_failure(errno, "open", path);
  return LockedFile{.file = std::move(file), .is_block_device = *is_device};
}

Result<LockedFile> open_and_lock(const std::string& path, bool read_only, bool create) {
  LockedFile target;
  struct stat status{};
  if (create && stat(path.c_str(), &status) != 0) {
    const Result<bool> created = create_durably(path);
    if (!created) return failure_of(created);
    target.was_created = *created;
  }
  const Result<bool> is_device = is_block_device_at(path);
  if (!is_device) return failure_of(is_device);
  target.is_block_device = *is_device;

  const int access = (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC;
  Result<Descriptor> owner_lock = take_owner_lock(path, access, target.is_block_device);
  if (!owner_lock) return failure_of(owner_lock);
  target.owner_lock = std::move(*owner_lock);
  target.file = Descriptor(::open(path.c_str(), access));
  if (!target.file) return system_failure(errno, "open", path);
  if (!is_same_file(target.owner_lock, target.file)) return in_use(path);
  if (has_separate_locks(target.file)) {
    VARVE_TRY(wait_for_fence(target.file, path, read_only));
  }
  return target;
}

}  // namespace varve
