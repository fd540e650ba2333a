#include "nbd/tools/image/raw_length.h"

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/tools/image/header_fields.h"

namespace varve {
namespace {

// Each of these gives zero if the image does not start with its structure.

std::uint64_t gpt_length(const HeaderFields& head) {
  for (const std::size_t sector : {512UL, 4096UL}) {
    if (!head.has(sector, "EFI PART")) continue;
    const std::uint64_t backup_header = head.little(sector + 32, 8);
    return saturating_product(saturating_sum(backup_header, 1), sector);
  }
  return 0;
}

std::uint64_t mbr_length(const HeaderFields& head) {
  constexpr std::uint64_t kProtective = 0xee;
  if (!head.has(510, "\x55\xaa")) return 0;
  std::uint64_t end = 0;
  for (std::size_t entry = 446; entry < 510; entry += 16) {
    // The boot sector of a file system has code in this place.
    if ((head.byte(entry) & 0x7fU) != 0) return 0;
    if (head.byte(entry + 4) == 0 || head.byte(entry + 4) == kProtective) continue;
    end = std::max(end, head.little(entry + 8, 4) + head.little(entry + 12, 4));
  }
  return end * 512;
}

std::uint64_t ext_length(const HeaderFields& head) {
  const HeaderFields super(head.text(1024, 1024));
  const std::uint64_t block_shift = super.little(24, 4);
  if (!super.has(56, "\x53\xef") || block_shift > 6 || super.little(76, 4) > 1) return 0;
  const bool is_64_bit = (super.byte(96) & 0x80U) != 0;
  const std::uint64_t blocks = super.little(4, 4) | (is_64_bit ? super.little(336, 4) << 32U : 0);
  return saturating_product(blocks, kKiB << block_shift);
}

std::uint64_t xfs_length(const HeaderFields& head) {
  return head.has(0, "XFSB") ? saturating_product(head.big(8, 8), head.big(4, 4)) : 0;
}

/// Of this device, since the file system may have others.
std::uint64_t btrfs_length(const HeaderFields& head) {
  const HeaderFields super(head.text(64 * kKiB, 4 * kKiB));
  return super.has(64, "_BHRfS_M") ? super.little(209, 8) : 0;
}

std::uint64_t fat_length(const HeaderFields& head) {
  const std::uint64_t sector = head.little(11, 2);
  if (!(head.has(54, "FAT1") || head.has(82, "FAT32")) || !std::has_single_bit(sector)) return 0;
  return sector * (head.little(19, 2) != 0 ? head.little(19, 2) : head.little(32, 4));
}

std::uint64_t exfat_length(const HeaderFields& head) {
  if (!head.has(3, "EXFAT   ") || head.byte(108) > 12) return 0;
  return saturating_product(head.little(72, 8), 1UL << head.byte(108));
}

std::uint64_t ntfs_length(const HeaderFields& head) {
  return head.has(3, "NTFS    ") ? saturating_product(head.little(40, 8), head.little(11, 2)) : 0;
}

std::uint64_t iso_length(const HeaderFields& head) {
  const HeaderFields volume(head.text(32 * kKiB, 2 * kKiB));
  return volume.has(0, "\1CD001") ? volume.little(80, 4) * volume.little(128, 2) : 0;
}

std::uint64_t squashfs_length(const HeaderFields& head) {
  return head.has(0, "hsqs") && head.little(28, 2) == 4 ? head.little(40, 8) : 0;
}

std::uint64_t lvm_length(const HeaderFields& head) {
  const HeaderFields label(head.text(512, 512));
  if (!label.has(0, "LABELONE") || !label.has(24, "LVM2 001")) return 0;
  return label.little(label.little(20, 4) + 32, 8);
}

struct LengthField {
  std::string_view owner;
  std::uint64_t (*read)(const HeaderFields&);
};

/// Partition tables come first, because a disk can keep the superblock of an earlier use.
constexpr std::array kLengthFields{
    LengthField{"partition table (GPT)", gpt_length},
    LengthField{"partition table (MBR)", mbr_length},
    LengthField{"LVM label", lvm_length},
    LengthField{"file system (XFS)", xfs_length},
    LengthField{"file system (FAT)", fat_length},
    LengthField{"file system (exFAT)", exfat_length},
    LengthField{"file system (NTFS)", ntfs_length},
    LengthField{"file system (squashfs)", squashfs_length},
    LengthField{"file system (ext2, ext3 or ext4)", ext_length},
    LengthField{"file system (ISO 9660)", iso_length},
    LengthField{"file system (btrfs)", btrfs_length},
};

/// An archive ends with blocks of zeroes, behind its first member at the earliest.
bool is_whole_tar(const HeaderFields& head, std::uint64_t size_bytes, std::string_view tail) {
  const std::string_view octal = head.text(124, 12);
  std::uint64_t first_member_bytes = 0;
  std::from_chars(octal.begin(), octal.end(), first_member_bytes, 8);
  return size_bytes > first_member_bytes + 512 &&
         tail.find_first_not_of('\0') == std::string_view::npos;
}

}  // namespace

Result<> check_raw_length(const std::string& what, std::uint64_t size_bytes, Bytes head_bytes,
                          Bytes tail_bytes) {
  const HeaderFields head(wire::text_of(head_bytes));
  // Its members could pass for any of the superblocks.
  if (head.has(257, "ustar")) {
    if (is_whole_tar(head, size_bytes, wire::text_of(tail_bytes))) return {};
    return fail(Errc::invalid, "{} is cut short: it is a tar archive without its end", what);
  }
  for (const auto& [owner, read] : kLengthFields) {
    const std::uint64_t needed = read(head);
    if (needed == 0) continue;
    if (needed <= size_bytes) return {};
    return fail(Errc::invalid, "{} is cut short: it has {} bytes, and its {} describes {}", what,
                size_bytes, owner, needed);
  }
  return {};
}

}  // namespace varve
