// Holds space of a file system in a file without a name. No snapshot or reflink shares that space,
// and the file system gets it back when the process ends, however it ends.

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <random>
#include <vector>

#include "iouring/descriptor.h"
#include "iouring/host.h"
#include "iouring/mutex.h"

namespace varve {
namespace {

/// The file grows and shrinks in these steps, because btrfs frees only whole allocations.
constexpr std::uint64_t kSpareStepBytes = kMiB;
constexpr std::uint64_t kStatBlockBytes = 512;

Descriptor open_nameless(const std::filesystem::path& folder) {
  Descriptor file(::open(folder.c_str(), O_TMPFILE | O_EXCL | O_WRONLY | O_CLOEXEC, 0600));
  if (file || errno != EOPNOTSUPP) return file;
  std::string path = folder / ".varve-spare-XXXXXX";
  file = Descriptor(mkostemp(path.data(), O_CLOEXEC));
  if (file) unlink(path.c_str());
  return file;
}

/// Random bytes, which no file system can compress or share.
bool write_step(int file, std::uint64_t offset) {
  std::vector<std::uint64_t> words(kSpareStepBytes / sizeof(std::uint64_t));
  std::ranges::generate(words, std::mt19937_64(std::random_device()()));
  return pwrite(file, words.data(), kSpareStepBytes, static_cast<off_t>(offset)) == kSpareStepBytes;
}

/// Returns the new size.
std::uint64_t extend_spare(int file, std::uint64_t from, std::uint64_t to) {
  std::uint64_t size = from;
  bool has_written = false;
  for (; size < to && free_bytes_on_host(file).value_or(kSpareStepBytes) >= kSpareStepBytes;
       size += kSpareStepBytes) {
    const bool is_allocated = fallocate(file, 0, static_cast<off_t>(size), kSpareStepBytes) == 0;
    if (!is_allocated && errno != EOPNOTSUPP) break;
    // ZFS accepts the call and allocates nothing.
    struct stat status{};
    if (is_allocated && fstat(file, &status) == 0 &&
        static_cast<std::uint64_t>(status.st_blocks) * kStatBlockBytes >= size + kSpareStepBytes) {
      continue;
    }
    has_written = true;
    if (!write_step(file, size)) break;
  }
  if (has_written && fdatasync(file) != 0) size = from;
  if (size < to) std::ignore = ftruncate(file, static_cast<off_t>(size));
  return size;
}

class SpareFile final : public SpareSpace {
 public:
  SpareFile(Executor& executor, Descriptor file) : executor_(executor), file_(std::move(file)) {}

  [[nodiscard]] std::uint64_t bytes() const override { return bytes_; }

  Task<> grow_to(std::uint64_t bytes) override {
    const Mutex::Guard guard = co_await resizing_.lock();
    std::uint64_t size = bytes_;
    const std::function<void()> extend = [&] { size = extend_spare(file_.get(), size, bytes); };
    if (size < bytes) co_await executor_.offload(extend);
    bytes_ = size;
  }

  Task<> release(std::uint64_t bytes) override {
    const Mutex::Guard guard = co_await resizing_.lock();
    bytes_ = (bytes_ - std::min(bytes, bytes_)) / kSpareStepBytes * kSpareStepBytes;
    const std::function<void()> shorten = [file = file_.get(), size = static_cast<off_t>(bytes_)] {
      std::ignore = ftruncate(file, size);
    };
    co_await executor_.offload(shorten);
  }

 private:
  Executor& executor_;
  Descriptor file_;
  Mutex resizing_{executor_};
  std::uint64_t bytes_ = 0;
};

}  // namespace

std::unique_ptr<SpareSpace> make_spare_file(Executor& executor, int neighbour) {
  std::error_code error;
  const std::filesystem::path path =
      std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", neighbour), error);
  if (error) return nullptr;
  Descriptor file = open_nameless(path.parent_path());
  struct stat ours{};
  struct stat theirs{};
  if (!file || fstat(file.get(), &ours) != 0 || fstat(neighbour, &theirs) != 0 ||
      ours.st_dev != theirs.st_dev) {
    return nullptr;
  }
  return std::make_unique<SpareFile>(executor, std::move(file));
}

}  // namespace varve
