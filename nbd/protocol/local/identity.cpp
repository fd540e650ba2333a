#include "nbd/protocol/local/identity.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <filesystem>

#include "iouring/ceph/rbd_image.h"
#include "store/chunk/codec.h"

namespace varve {
namespace {

std::string identity_in(const struct stat& status) {
  if (S_ISBLK(status.st_mode)) return fmt::format("device-{}", status.st_rdev);
  if (S_ISREG(status.st_mode)) return fmt::format("file-{}-{}", status.st_dev, status.st_ino);
  return "";
}

}  // namespace

std::string identity_of(const std::string& path) {
  if (is_rbd_path(path)) {
    const Checksum name = checksum_of(std::as_bytes(std::span(path)));
    return RbdImage::cluster_id()
        .map([name](const std::string& cluster) {
          return fmt::format("rbd-{}-{:x}", cluster, raw(name));
        })
        .value_or("");
  }
  struct stat status{};
  return ::stat(path.c_str(), &status) == 0 ? identity_in(status) : "";
}

std::string identity_of(int file) {
  struct stat status{};
  return ::fstat(file, &status) == 0 ? identity_in(status) : "";
}

bool is_same_target(const std::string& one, const std::string& other) {
  if (is_rbd_path(one) || is_rbd_path(other)) return one == other;
  const std::string identity = identity_of(one);
  if (!identity.empty()) return identity == identity_of(other);
  std::error_code error;
  const std::filesystem::path place = std::filesystem::weakly_canonical(one, error);
  return one == other || (!error && place == std::filesystem::weakly_canonical(other, error));
}

}  // namespace varve
