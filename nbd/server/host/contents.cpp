#include "nbd/server/host/contents.h"

#include <blkid.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <limits>
#include <memory>
#include <optional>
#include <vector>

#include "iouring/buffer.h"
#include "iouring/descriptor.h"
#include "iouring/small_file.h"
#include "nbd/protocol/local/identity.h"

namespace varve {
namespace {

/// The least size of a segment. The first one holds only superblocks.
constexpr std::uint64_t kLeadingBytes = 256 * kKiB;

/// Steps through the signatures that libblkid finds.
class Probe {
 public:
  static Result<Probe> open(const std::string& path, int access) {
    Probe probe;
    probe.file_ = Descriptor(::open(path.c_str(), access | O_CLOEXEC));
    if (!probe.file_) return system_failure(errno, "open", path);
    blkid_probe state = probe.state_.get();
    if (state == nullptr || blkid_probe_set_device(state, probe.file_.get(), 0, 0) != 0) {
      return system_failure(errno, "examine", path);
    }
    blkid_probe_enable_superblocks(state, 1);
    blkid_probe_set_superblocks_flags(
        state, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
    blkid_probe_enable_partitions(state, 1);
    blkid_probe_set_partitions_flags(state, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
    return probe;
  }

  /// 0 if it found one more, 1 at the end, and negative if it could not read.
  [[nodiscard]] int advance() const { return blkid_do_probe(state_.get()); }
  [[nodiscard]] bool wipe() const { return blkid_do_wipe(state_.get(), 0) == 0; }

  [[nodiscard]] std::string description() const {
    if (value("TYPE").empty()) return fmt::format("a partition table ({})", value("PTTYPE"));
    return fmt::format("{} ({})",
                       value("USAGE") == "filesystem" ? "a file system" : "another program's data",
                       value("TYPE"));
  }

  /// In place of advance(). Nothing if it cannot tell.
  [[nodiscard]] std::optional<Contents> contents() const {
    blkid_probe_set_superblocks_flags(state_.get(),
                                      BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_UUID);
    const int status = blkid_do_safeprobe(state_.get());
    if (status < 0) return std::nullopt;
    if (status > 0) return Contents();
    return Contents{description(), value("USAGE") == "filesystem" ? value("TYPE") : "",
                    value("UUID"), !value("EXT_JOURNAL").empty()};
  }

  [[nodiscard]] std::uint64_t offset() const {
    const std::string text = value(value("TYPE").empty() ? "PTMAGIC_OFFSET" : "SBMAGIC_OFFSET");
    return text.empty() ? kLeadingBytes : std::strtoull(text.c_str(), nullptr, 10);
  }

 private:
  [[nodiscard]] std::string value(const char* name) const {
    const char* text = nullptr;
    return blkid_probe_lookup_value(state_.get(), name, &text, nullptr) == 0 ? text : "";
  }

  Descriptor file_;
  std::unique_ptr<blkid_struct_probe, void (*)(blkid_probe)> state_{blkid_new_probe(),
                                                                    blkid_free_probe};
};

Result<std::string> find_signature_before(const std::string& path, std::uint64_t end) {
  const Result<Probe> probe = Probe::open(path, O_RDONLY);
  if (!probe) return failure_of(probe);
  int status = 0;
  while ((status = probe->advance()) == 0) {
    if (probe->offset() < end) return probe->description();
  }
  if (status < 0) return fail(Errc::io, "cannot read what {} holds", quote_path(path));
  return "";
}

/// The path that the kernel shows for a loop device's file leads nowhere if the device was set up
/// in another mount namespace, or through a mount that is gone. Its last part still holds.
bool is_backed_by(const std::string& loop, const std::filesystem::path& shown,
                  const std::string& path) {
  if (is_same_target(path, shown)) return true;
  std::error_code error;
  if (std::filesystem::canonical(path, error).filename() != shown.filename()) return false;
  const Descriptor device(::open(loop.c_str(), O_RDONLY | O_CLOEXEC));
  loop_info64 backing{};
  struct stat file{};
  return device && ::ioctl(device.get(), LOOP_GET_STATUS64, &backing) == 0 &&
         ::stat(path.c_str(), &file) == 0 && backing.lo_device == file.st_dev &&
         backing.lo_inode == file.st_ino;
}

}  // namespace

Result<Contents> find_contents(const std::string& path) {
  const Result<Probe> probe = Probe::open(path, O_RDONLY);
  if (!probe) return failure_of(probe);
  if (const std::optional<Contents> contents = probe->contents()) return *contents;
  return fail(Errc::io, "the volume cannot be read, or has signs of several file systems");
}

Result<std::string> find_signature(const std::string& path) {
  return find_signature_before(path, std::numeric_limits<std::uint64_t>::max());
}

Result<std::string> find_leading_signature(const std::string& path) {
  return find_signature_before(path, kLeadingBytes);
}

Result<> wipe_signatures(const std::string& path) {
  const Result<Probe> probe = Probe::open(path, O_RDWR);
  if (!probe) return failure_of(probe);
  while (probe->advance() == 0) {
    if (!probe->wipe()) return system_failure(errno, "erase the old signatures of", path);
  }
  return {};
}

Result<bool> has_nonzero_byte(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_failure(errno, "open", path);
  const std::vector<char> zeroes(kMiB);
  std::vector<char> piece(kMiB);
  for (off_t at = 0;;) {
    at = ::lseek(file.get(), at, SEEK_DATA);
    if (at < 0 && errno == ENXIO) return false;
    const ssize_t size = at < 0 ? -1 : ::pread(file.get(), piece.data(), piece.size(), at);
    if (size < 0) return system_failure(errno, "read", path);
    if (size == 0) return false;
    if (std::memcmp(piece.data(), zeroes.data(), static_cast<std::size_t>(size)) != 0) return true;
    at += size;
  }
}

std::string loop_device_on(const std::string& path) {
  std::error_code error;
  for (std::filesystem::directory_iterator device("/sys/block", error), end; device != end;
       device.increment(error)) {
    std::string loop = "/dev" / device->path().filename();
    const std::string shown = first_line_of(device->path() / "loop/backing_file");
    if (!shown.empty() && is_backed_by(loop, shown, path)) return loop;
  }
  return "";
}

}  // namespace varve
