#include "iouring/file_device.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <filesystem>
#include <limits>

#include "iouring/file_lock.h"

namespace varve {
namespace {

constexpr std::uint32_t kMaxDirectAlignment = 4096;
/// The kernel takes tens of milliseconds to give up on a thread, so it is not asked again at once.
constexpr Duration kRingRetryInterval = std::chrono::seconds(10);
constexpr Duration kShortageRetryInterval = std::chrono::milliseconds(50);
constexpr int kMaxShortageRetries = 600;

unsigned transfer_length(std::size_t size) { return static_cast<unsigned>(std::min(size, kGiB)); }

/// What direct I/O asks of offsets, lengths and memory, or 0 if the file cannot do it.
std::uint32_t direct_alignment(int file, std::uint32_t sector_bytes) {
  struct statx status{};
  if (statx(file, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
      (status.stx_mask & STATX_DIOALIGN) != 0) {
    return std::max(status.stx_dio_offset_align, status.stx_dio_mem_align);
  }
  return sector_bytes != 0 ? sector_bytes : kMaxDirectAlignment;
}

/// io_uring hands what would block to a kernel thread. When it cannot start one, as under a limit
/// on tasks, it answers ECANCELED without having begun.
bool is_no_fault_of_disk(int result) {
  return result == -ECANCELED || result == -EINTR || result == -EAGAIN || result == -ENOMEM;
}

}  // namespace

Result<std::unique_ptr<FileDevice>> FileDevice::open(Ring& ring, const std::string& path,
                                                     FileOptions options) {
  if (path.empty()) return fail(Errc::invalid, "the path is empty; name a file or a block device");
  std::error_code error;
  std::string name = std::filesystem::absolute(path, error);
  if (error) return system_failure(error.value(), "find", path);
  Result<LockedFile> locked =
      options.peek ? open_unlocked(path) : open_and_lock(path, options.read_only, options.create);
  if (!locked) return failure_of(locked);
  // Passing 'ulimit -f' must be an error, not the end of the process.
  static_cast<void>(std::signal(SIGXFSZ, SIG_IGN));

  std::unique_ptr<FileDevice> device(new FileDevice(ring, std::move(name)));
  device->owner_lock_ = std::move(locked->owner_lock);
  device->file_ = std::move(locked->file);
  device->is_block_device_ = locked->is_block_device;
  device->was_created_ = locked->was_created;
  device->host_ = inspect_host(device->file_.get());
  if (options.direct) device->try_direct_io();
  // Neighbours in the log are seldom wanted together, and long reads are asked for as such.
  if (!device->is_direct_) posix_fadvise(device->file_.get(), 0, 0, POSIX_FADV_RANDOM);
  VARVE_TRY(device->measure());
  return device;
}

// A finished request may hold the file open, and so locked, until the ring is next entered.
FileDevice::~FileDevice() { flock(file_.get(), LOCK_UN); }

void FileDevice::try_direct_io() {
  const std::uint32_t alignment =
      direct_alignment(file_.get(), is_block_device_ ? host_.logical_sector_bytes : 0);
  if (alignment == 0 || alignment > kMaxDirectAlignment) return;
  is_direct_ = fcntl(file_.get(), F_SETFL, fcntl(file_.get(), F_GETFL) | O_DIRECT) == 0;
  if (is_direct_) read_alignment_ = alignment;
}

Result<> FileDevice::measure() {
  const off_t end = lseek(file_.get(), 0, SEEK_END);
  if (end < 0) return system_failure(errno, "find the size of", name_);
  size_ = static_cast<std::uint64_t>(end);
  return {};
}

Result<> FileDevice::check_sector_size() const {
  if (host_.logical_sector_bytes <= kMaxDirectAlignment) return {};
  return fail(Errc::unsupported,
              "{} {} sectors of {} bytes, where a power cut could destroy flushed data, and Varve "
              "writes only to sectors of at most {}",
              quote_path(name_), is_block_device_ ? "has" : "is on a disk with",
              host_.logical_sector_bytes, kMaxDirectAlignment);
}

std::string FileDevice::current_name() const {
  if (is_named(name_)) return name_;
  std::error_code error;
  const std::string moved =
      std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", file_.get()), error);
  return is_named(moved) ? moved : name_;
}

bool FileDevice::is_named(const std::string& other) const {
  struct stat ours{};
  struct stat theirs{};
  if (fstat(file_.get(), &ours) != 0 || stat(other.c_str(), &theirs) != 0) return false;
  if (is_block_device_) return S_ISBLK(theirs.st_mode) && ours.st_rdev == theirs.st_rdev;
  return ours.st_dev == theirs.st_dev && ours.st_ino == theirs.st_ino;
}

Result<> FileDevice::check_exists() const {
  // Asking for the times too would make the next write dearer, and NFS must not ask its server.
  struct statx status{};
  if (is_block_device_ || statx(file_.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
                                STATX_NLINK | STATX_SIZE, &status) != 0) {
    return {};
  }
  if (status.stx_nlink == 0) {
    return fail(Errc::not_found,
                "{} has been deleted or replaced, and its contents last only as long as "
                "/proc/{}/fd/{}",
                quote_path(name_), getpid(), file_.get());
  }
  if (status.stx_size < size_) return fail(Errc::io, "{} has been truncated", quote_path(name_));
  return {};
}

std::optional<std::uint64_t> FileDevice::host_free_bytes() const {
  return is_block_device_ ? std::nullopt : free_bytes_on_host(file_.get());
}

bool FileDevice::avoids_ring() const {
  return cancelled_at_ && ring_.now() < *cancelled_at_ + kRingRetryInterval;
}

Task<int> FileDevice::call_directly(int refusal, std::function<int()> call) {
  if (refusal == -ECANCELED && !avoids_ring()) cancelled_at_ = ring_.now();
  int result = 0;
  const std::function<void()> work = [&] { result = call(); };
  co_await ring_.offload(work);
  for (int retry = 0; retry < kMaxShortageRetries && is_no_fault_of_disk(result); ++retry) {
    co_await ring_.sleep(kShortageRetryInterval);
    co_await ring_.offload(work);
  }
  co_return result;
}

Task<int> FileDevice::carry_out(IoRequest request) {
  int result = -ECANCELED;
  if (!avoids_ring()) {
    Ring::Operation operation(ring_);
    result = co_await operation.run(request);
  }
  if (!is_no_fault_of_disk(result)) co_return result;
  const std::function<int()> call = [&] { return request.perform(); };
  co_return co_await call_directly(result, call);
}

Task<Result<std::size_t>> FileDevice::read(std::uint64_t offset, MutableBytes into) {
  const IoRequest request{IoRequest::Kind::read, file_.get(), into.data(), offset,
                          transfer_length(into.size())};
  const int result = co_await carry_out(request);
  if (result < 0) co_return system_failure(-result, "read", name_);
  // A file can end in the middle of a sector.
  co_return static_cast<std::size_t>(result) / read_alignment_* read_alignment_;
}

Task<Result<std::size_t>> FileDevice::write_with(int flags, std::uint64_t offset, Bytes from) {
  VARVE_CO_TRY(check_sector_size());
  Ring::Operation operation(ring_);
  std::size_t written = 0;
  // A host that fills up can stop anywhere. Going on to a whole block brings out its error.
  while (written < from.size() && (written == 0 || written % kMaxDirectAlignment != 0)) {
    const Bytes rest = from.subspan(written, transfer_length(from.size() - written));
    IoRequest request{IoRequest::Kind::write, file_.get(), rest.data(),
                      offset + written,       rest.size(), flags};
    int result = -ECANCELED;
    if (!avoids_ring()) result = co_await operation.run(request);
    if (is_no_fault_of_disk(result)) {
      request.flags = 0;
      const std::function<int()> call = [&] { return request.perform(); };
      result = co_await call_directly(result, call);
      if (flags == RWF_DSYNC) VARVE_CO_TRY(co_await sync_owner_lock());
    }
    // No space that is freed would help, so this write must not wait as on a full host.
    if (result == -EFBIG) {
      co_return fail(Errc::unsupported,
                     "cannot write {} beyond the file size limit of the process or the file system",
                     quote_path(name_));
    }
    if (result < 0) co_return system_failure(-result, "write", name_);
    if (result == 0) break;
    written += static_cast<std::size_t>(result);
    size_ = std::max(size_, offset + written);
  }
  co_return written;
}

Task<Result<std::size_t>> FileDevice::write_through(std::uint64_t offset, Bytes from) {
  if (!host_.honours_dsync) co_return co_await Device::write_through(offset, from);
  const Mutex::Guard guard = co_await syncing_.lock();
  VARVE_CO_TRY(synced_);
  Result<std::size_t> written = co_await write_with(RWF_DSYNC, offset, from);
  if (written) co_return written;
  if (written.error().code != Errc::no_space) give_up_syncing(written.error());
  // The lack of space may have been met by the sync, in writing back other pages.
  VARVE_CO_TRY(co_await sync_owner_lock());
  co_return written;
}

void FileDevice::give_up_syncing(const Error& cause) {
  synced_ = sync_failure(cause);
  // Linux keeps the pages that it failed to write, as clean. Recovery must not take them for
  // durable.
  posix_fadvise(file_.get(), 0, 0, POSIX_FADV_DONTNEED);
}

Task<Result<>> FileDevice::sync_descriptor(int descriptor) {
  VARVE_CO_TRY(synced_);
  const IoRequest request{IoRequest::Kind::sync, descriptor};
  int result = -ECANCELED;
  if (!avoids_ring()) {
    Ring::Operation operation(ring_);
    result = co_await operation.run(request);
  }
  // Any other error may come from a sync that has run, and that must never be tried again.
  if (result == -ECANCELED) {
    const std::function<int()> call_once = [&] {
      result = request.perform();
      return 0;
    };
    co_await call_directly(result, call_once);
  }
  if (result < 0) give_up_syncing(system_failure(-result, "sync", name_).value());
  co_return synced_;
}

Task<Result<>> FileDevice::sync() {
  const Mutex::Guard guard = co_await syncing_.lock();
  co_return co_await sync_descriptor(file_.get());
}

Task<Result<>> FileDevice::allocate(int mode, std::uint64_t offset, std::uint64_t length) {
  if (length == 0) co_return Result<>();
  const IoRequest request{.kind = IoRequest::Kind::allocate,
                          .descriptor = file_.get(),
                          .offset = offset,
                          .length = length,
                          .flags = mode | FALLOC_FL_KEEP_SIZE};
  const int result = co_await carry_out(request);
  if (result == -EOPNOTSUPP && mode == 0) host_.traits.ignores_reserve = true;
  if (result == 0 || result == -EOPNOTSUPP) co_return Result<>();
  co_return system_failure(-result, mode == 0 ? "reserve space in" : "free space in", name_);
}

Task<Result<>> FileDevice::reserve(std::uint64_t offset, std::uint64_t length) {
  if (!host_.keeps_reservations && !spare_) spare_ = make_spare_file(ring_, file_.get());
  return allocate(0, offset, is_block_device_ ? 0 : length);
}

Task<Result<>> FileDevice::discard(std::uint64_t offset, std::uint64_t length) {
  VARVE_CO_TRY(check_sector_size());
  if (!is_block_device_) co_return co_await allocate(FALLOC_FL_PUNCH_HOLE, offset, length);

  // Linux 6.1 cannot discard through io_uring, and a discard of a whole disk cannot be interrupted.
  for (std::uint64_t done = 0; done < length; done += kGiB) {
    std::array<std::uint64_t, 2> range{offset + done, std::min(length - done, kGiB)};
    const std::function<int()> call = [&] {
      return ioctl(file_.get(), BLKDISCARD, range.data()) == 0 ? 0 : -errno;
    };
    const int result = co_await call_directly(/*refusal=*/0, call);
    if (result == -EOPNOTSUPP) break;
    if (result < 0) co_return system_failure(-result, "discard part of", name_);
  }
  co_return Result<>();
}

Task<Result<>> FileDevice::grow(std::uint64_t size) {
  VARVE_CO_TRY(measure());
  if (size_ >= size) co_return Result<>();
  if (size_ == 0 && !is_block_device_) disable_copy_on_write(file_.get());
  if (is_block_device_) {
    co_return fail(Errc::no_space, "{} has {} bytes, not {}; enlarge it or ask for less",
                   quote_path(name_), size_, size);
  }
  const std::uint64_t largest = std::numeric_limits<off_t>::max();
  const int result = ftruncate(file_.get(), static_cast<off_t>(std::min(size, largest)));
  if (result != 0 && errno != EFBIG) co_return system_failure(errno, "extend", name_);
  VARVE_CO_TRY(measure());
  if (size_ >= size) co_return Result<>();
  co_return fail(Errc::no_space, "the host does not let {} grow to {} bytes; choose a smaller size",
                 quote_path(name_), size);
}

}  // namespace varve
