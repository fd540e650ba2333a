#include "nbd/tools/mount/btrfs_identity.h"

#include <endian.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <unistd.h>

#include <array>
#include <cstddef>
#include <cstdlib>
#include <span>

#include "iouring/descriptor.h"
#include "nbd/tools/process/program.h"

namespace varve {
namespace {

constexpr off_t kBtrfsSuperblockOffset = 65536;

/// The fields that matter here. Numbers are little-endian.
struct [[gnu::packed]] BtrfsSuperblock {
  using Uuid = std::array<std::uint8_t, BTRFS_FSID_SIZE>;

  std::uint32_t crc32c;
  std::array<std::uint8_t, 28> rest_of_checksum;
  Uuid fsid;
  std::array<std::uint8_t, 88> before_device_count;
  std::uint64_t device_count;
  std::array<std::uint8_t, 44> before_flags;
  std::uint64_t incompat_flags;
  std::uint16_t checksum_type;
  std::array<std::uint8_t, 373> before_metadata_uuid;
  Uuid metadata_uuid;
  std::array<std::uint8_t, 3509> rest;
};
static_assert(offsetof(BtrfsSuperblock, device_count) == 0x88);
static_assert(offsetof(BtrfsSuperblock, incompat_flags) == 0xbc);
static_assert(offsetof(BtrfsSuperblock, metadata_uuid) == 0x23b);
static_assert(sizeof(BtrfsSuperblock) == 4096);

std::uint32_t crc32c_of(const BtrfsSuperblock& superblock) {
  constexpr std::uint32_t kCastagnoli = 0x82f63b78;
  std::uint32_t crc = ~0U;
  for (const std::byte byte :
       std::as_bytes(std::span(&superblock, 1)).subspan(offsetof(BtrfsSuperblock, fsid))) {
    crc ^= std::to_integer<std::uint32_t>(byte);
    for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1U) ^ ((crc & 1U) != 0 ? kCastagnoli : 0);
  }
  return htole32(~crc);
}

Result<BtrfsSuperblock> read_btrfs_superblock(const Descriptor& file, const std::string& device) {
  BtrfsSuperblock superblock{};
  if (::pread(file.get(), &superblock, sizeof superblock, kBtrfsSuperblockOffset) !=
      sizeof superblock) {
    return system_failure(errno, "read", device);
  }
  return superblock;
}

}  // namespace

bool kernel_tells_btrfs_copies_apart() {
  if (::access("/sys/fs/btrfs", F_OK) != 0) std::ignore = run_to_end({"modprobe", "btrfs"});
  return ::access("/sys/fs/btrfs/features/temp_fsid", F_OK) == 0;
}

Result<> give_btrfs_new_uuid(const std::string& device) {
  const Descriptor file(::open(device.c_str(), O_RDWR | O_EXCL | O_DSYNC | O_CLOEXEC));
  if (!file) return system_failure(errno, "open", device);
  Result<BtrfsSuperblock> superblock = read_btrfs_superblock(file, device);
  VARVE_TRY(superblock);
  if (superblock->checksum_type != 0 || superblock->crc32c != crc32c_of(*superblock)) {
    return fail(Errc::unsupported,
                "a copy of a btrfs needs Linux 6.7 or later, unless its checksums are crc32c");
  }
  const std::uint64_t flag = htole64(BTRFS_FEATURE_INCOMPAT_METADATA_UUID);
  if ((superblock->incompat_flags & flag) == 0) superblock->metadata_uuid = superblock->fsid;
  superblock->incompat_flags |= flag;
  ::arc4random_buf(superblock->fsid.data(), superblock->fsid.size());
  superblock->crc32c = crc32c_of(*superblock);
  if (::pwrite(file.get(), &*superblock, sizeof *superblock, kBtrfsSuperblockOffset) !=
      sizeof *superblock) {
    return system_failure(errno, "write", device);
  }
  return {};
}

Result<bool> btrfs_has_other_devices(const std::string& device) {
  const Descriptor file(::open(device.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_failure(errno, "open", device);
  return read_btrfs_superblock(file, device).map([](const BtrfsSuperblock& superblock) {
    return le64toh(superblock.device_count) != 1;
  });
}

}  // namespace varve
