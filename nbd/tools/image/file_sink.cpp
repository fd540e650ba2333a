#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "iouring/file_lock.h"
#include "nbd/server/host/target.h"
#include "nbd/tools/image/pending_file.h"
#include "nbd/tools/image/sink.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

/// Writes from the descriptor's position on.
class FileSink final : public ImageSink {
 public:
  enum class Holes : std::uint8_t {
    skipped,  ///< Past the end of a file.
    punched,  ///< On a block device, from its start.
    written,
  };

  /// With `pending`, that file is written, and `target` is only kept from others until then.
  FileSink(std::string path, LockedFile target, Holes holes,
           std::unique_ptr<PendingFile> pending = nullptr)
      : path_(std::move(path)),
        target_(std::move(target)),
        pending_(std::move(pending)),
        holes_(holes) {}

  [[nodiscard]] bool writes_in_place() const override { return !pending_; }
  [[nodiscard]] int empty_file() const override { return holes_ == Holes::skipped ? file() : -1; }

  Result<> put(Range range, Bytes data) override {
    if (data.empty()) {
      hole_ = {range.offset - hole_.length, hole_.length + range.length};
      return holes_ == Holes::written ? make_hole() : Result<>();
    }
    VARVE_TRY(make_hole());
    return write(data);
  }

  Result<> finish() override {
    VARVE_TRY(make_hole());
    const off_t end = ::lseek(file(), 0, SEEK_CUR);
    if (holes_ == Holes::skipped && end > 0 && ::ftruncate(file(), end) != 0) {
      return system_failure(errno, "extend", path_);
    }
    // A pipe cannot be synced, and need not be.
    if (::fsync(file()) != 0 && errno != EINVAL) return system_failure(errno, "sync", path_);
    if (!pending_) return {};
    VARVE_TRY(check_not_interrupted());
    return pending_->publish();
  }

 private:
  [[nodiscard]] int file() const { return pending_ ? pending_->get() : target_.file.get(); }

  Result<> write(Bytes data) {
    while (!data.empty()) {
      VARVE_TRY(check_not_interrupted());
      const ssize_t count = ::write(file(), data.data(), data.size());
      if (count >= 0) {
        data = data.subspan(static_cast<std::size_t>(count));
      } else if (errno == EAGAIN) {
        VARVE_TRY(wait_until_ready(file(), POLLOUT));
      } else if (errno != EINTR) {
        return system_failure(errno, "write", path_);
      }
    }
    return {};
  }

  Result<> make_hole() {
    const Range hole = std::exchange(hole_, {});
    if (hole.length == 0) return {};
    std::uint64_t skipped = holes_ == Holes::skipped ? hole.length : 0;
    const std::uint64_t blocks = round_down(hole.length, kBlockBytes);
    if (holes_ == Holes::punched &&
        ::fallocate(file(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                    static_cast<off_t>(hole.offset), static_cast<off_t>(blocks)) == 0) {
      skipped = blocks;
    }
    if (skipped > 0 && ::lseek(file(), static_cast<off_t>(skipped), SEEK_CUR) < 0) {
      return system_failure(errno == EINVAL ? EFBIG : errno, "extend", path_);
    }
    for (std::uint64_t done = skipped; done < hole.length; done += zeroes_.size()) {
      VARVE_TRY(write(zeroes_.bytes().first(std::min(zeroes_.size(), hole.length - done))));
    }
    return {};
  }

  std::string path_;
  LockedFile target_;
  std::unique_ptr<PendingFile> pending_;
  Holes holes_;
  /// Not made yet.
  Range hole_;
  Buffer zeroes_ = Buffer::zeroed(kMiB);
};

OpenedSink open_stream(const std::string& path, Descriptor file) {
  struct stat status{};
  if (!file || ::fstat(file.get(), &status) != 0) return system_failure(errno, "open", path);
  if (::isatty(file.get()) == 1) {
    return fail(Errc::invalid, "{} is a terminal; redirect it, or name a file", quote_path(path));
  }
  const bool is_at_end = S_ISREG(status.st_mode) &&
                         (::fcntl(file.get(), F_GETFL) & O_APPEND) == 0 &&
                         ::lseek(file.get(), 0, SEEK_CUR) >= status.st_size;
  return std::make_unique<FileSink>(
      path, LockedFile{.file = std::move(file)},
      is_at_end ? FileSink::Holes::skipped : FileSink::Holes::written);
}

/// Whoever has opened such a file would not see one that took its name.
bool names_open_descriptor(const std::string& path) {
  return path.starts_with("/dev/fd/") || path.starts_with("/proc/") || path.starts_with("/dev/std");
}

/// `target` is empty for a file that is missing.
OpenedSink open_regular_file(const std::string& path, LockedFile target, InPlace in_place,
                             const EventSink& report) {
  constexpr auto kHoles = FileSink::Holes::skipped;
  if (!target.file || !names_open_descriptor(path)) {
    Result<std::unique_ptr<PendingFile>> pending = PendingFile::create(path, target.file);
    if (pending) {
      return std::make_unique<FileSink>(path, std::move(target), kHoles, std::move(*pending));
    }
    if (!target.file || pending.error().code != Errc::not_permitted || in_place == InPlace::refused)
      return failure_of(pending);
    report(Severity::warning, fmt::format("{} is overwritten in place, because {}",
                                          quote_path(path), pending.error().message));
  }
  if (in_place == InPlace::refused) {
    return fail(Errc::invalid, "this image cannot be written to a file that is open; give a path");
  }
  if (::ftruncate(target.file.get(), 0) != 0) return system_failure(errno, "empty", path);
  return std::make_unique<FileSink>(path, std::move(target), kHoles);
}

}  // namespace

bool is_standard_output(const std::string& path) {
  struct stat named{};
  struct stat output{};
  return path == "-" || (::stat(path.c_str(), &named) == 0 && !S_ISCHR(named.st_mode) &&
                         ::fstat(STDOUT_FILENO, &output) == 0 && named.st_dev == output.st_dev &&
                         named.st_ino == output.st_ino);
}

OpenedSink open_file_sink(const std::string& path, std::uint64_t size_bytes, bool force,
                          const EventSink& report, InPlace in_place) {
  if (is_standard_output(path)) {
    // The shell takes no lock, and does not empty a device or a file that it appends to.
    if (holds_store("/proc/self/fd/1")) {
      return fail(Errc::exists, "standard output leads to a Varve store; redirect it elsewhere");
    }
    return open_stream(path, Descriptor(::fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)));
  }
  struct stat status{};
  const bool exists = ::stat(path.c_str(), &status) == 0;
  if (exists && (S_ISFIFO(status.st_mode) || S_ISCHR(status.st_mode))) {
    return open_stream(path, Descriptor(::open(path.c_str(), O_WRONLY | O_CLOEXEC)));
  }
  VARVE_TRY(check_is_no_missing_device(path));
  if (::lstat(path.c_str(), &status) != 0) {
    return errno == ENOENT ? open_regular_file(path, {}, in_place, report)
                           : system_failure(errno, "open", path);
  }
  Result<LockedFile> target = open_and_lock(path, /*read_only=*/false, /*create=*/false);
  // The process that has it may be this one, if it is the mirror of the store.
  if (!target && target.error().code == Errc::busy && holds_store(path)) {
    return fail(Errc::busy, "{} holds a Varve store that is in use; name another image",
                quote_path(path));
  }
  if (!target) return failure_of(target);
  VARVE_TRY(check_is_under_no_loop_device(path));

  const int file = target->file.get();
  const off_t old_size = ::lseek(file, 0, SEEK_END);
  if (old_size < 0 || ::lseek(file, 0, SEEK_SET) != 0) {
    return system_failure(errno, "seek in", path);
  }
  if (target->is_block_device && static_cast<std::uint64_t>(old_size) < size_bytes) {
    return fail(Errc::no_space, "{} has {} bytes, and the volume needs {}", quote_path(path),
                old_size, size_bytes);
  }
  if (old_size > 0 && !force) {
    return fail(Errc::exists, "{} {}; name a new file, or pass --force to overwrite it",
                quote_path(path), holds_store(path) ? "holds a Varve store" : "may hold data");
  }
  if (!target->is_block_device)
    return open_regular_file(path, std::move(*target), in_place, report);
  return std::make_unique<FileSink>(path, std::move(*target), FileSink::Holes::punched);
}

}  // namespace varve
