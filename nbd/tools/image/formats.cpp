#include "nbd/tools/image/formats.h"

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/text.h"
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

using namespace std::string_view_literals;

struct Signature {
  std::size_t offset = 0;
  std::string_view magic;
  ImageFormat format;
};

constexpr ImageFormat other_file(std::string_view name) {
  return {.name = name, .is_disk_image = false};
}

constexpr ImageFormat unread_image(std::string_view name) {
  return {.name = name, .obstacle = "Varve does not read that format"};
}

constexpr std::array kPlainSignatures{
    Signature{0, "vhdxfile", {"VHDX", "vhdx"}},
    Signature{64, "\x7f\x10\xda\xbe", {"VDI", "vdi"}},
    Signature{0, "\x1f\x8b\x08", {.name = "gzip", .unpacker = "zcat"}},
    Signature{0, "\xfd\x37zXZ\0"sv, {.name = "xz", .unpacker = "xzcat"}},
    Signature{0, "\x28\xb5\x2f\xfd", {.name = "zstd", .unpacker = "zstdcat"}},
    Signature{0, "\x04\x22\x4d\x18", {.name = "lz4", .unpacker = "lz4cat"}},
    Signature{4, "1AY&SY", {.name = "bzip2", .unpacker = "bzcat"}},
    Signature{0, "LZIP\x01", {.name = "lzip", .unpacker = "lzip -dc"}},
    Signature{0, "\x89LZO\0\r\n"sv, {.name = "lzop", .unpacker = "lzop -dc"}},
    Signature{0, "\x5d\0\0\x80\0\xff\xff"sv, {.name = "lzma", .unpacker = "lzcat"}},
    Signature{0, "WithoutFreeSpace", unread_image("Parallels")},
    Signature{0, "WithouFreSpacExt", unread_image("Parallels")},
    Signature{0, "\x3a\xff\x26\xed", unread_image("sparse Android")},
    Signature{0, "partclone-image", unread_image("Partclone")},
    Signature{0, "MSWIM\0\0\0"sv, unread_image("WIM")},
    Signature{0, "VMA\0\0\0\0\1"sv, unread_image("Proxmox VMA")},
    Signature{0, "VARVE\r\n\x1a", other_file("a Varve store")},
    Signature{0, "PK\3\4", other_file("a zip archive")},
    Signature{0, "PK\5\6", other_file("a zip archive")},
    Signature{0, "7z\xbc\xaf\x27\x1c", other_file("a 7z archive")},
    Signature{0, "Rar!\x1a\7", other_file("a RAR archive")},
    Signature{0, "!<arch>\n", other_file("a package or an ar archive")},
    Signature{0, "\xed\xab\xee\xdb", other_file("an RPM package")},
    Signature{0, "\177ELF", other_file("a program")},
    Signature{0, "%PDF-", other_file("a PDF document")},
    Signature{0, "\x89PNG\r\n", other_file("a PNG picture")},
    Signature{0, "\xff\xd8\xff\xe0", other_file("a JPEG picture")},
    Signature{0, "\xff\xd8\xff\xe1", other_file("a JPEG picture")},
    Signature{0, "GIF89a", other_file("a GIF picture")},
    Signature{0, "version https://git-lfs", other_file("a Git LFS pointer")},
};

bool mentions(std::string_view text, std::string_view word) {
  return text.find(word) != std::string_view::npos;
}

ImageFormat qcow_format(std::string_view head) {
  const HeaderFields fields(head);
  const std::uint64_t version = fields.byte(7);
  const std::string_view name = version == 1 ? "qcow" : "qcow2";
  const bool has_data_file = version >= 3 && (fields.byte(79) & 4U) != 0;
  return {.name = name,
          .qemu_driver = name,
          .names_other_files = fields.big(8, 8) != 0 || has_data_file,
          .obstacle = fields.big(version == 1 ? 36 : 32, 4) != 0 ? "it is encrypted" : ""};
}

std::optional<ImageFormat> vmdk_format(std::string_view head) {
  const bool is_hosted = head.starts_with("KDMV");
  if (is_hosted || head.starts_with("COWD")) {
    // Without a capacity of its own, it is only a descriptor of other files.
    return ImageFormat{.name = "VMDK",
                       .qemu_driver = "vmdk",
                       .names_other_files = mentions(head, "parentFileNameHint") ||
                                            (is_hosted && HeaderFields(head).little(12, 8) == 0)};
  }
  const std::string_view text = head.substr(0, head.find('\0'));
  if (text.starts_with("# Disk DescriptorFile") ||
      (mentions(text, "version=") && mentions(text, "createType=\""))) {
    return ImageFormat{.name = "VMDK", .qemu_driver = "vmdk", .names_other_files = true};
  }
  return std::nullopt;
}

/// What a web server sends in place of a download.
std::optional<ImageFormat> document_format(std::string_view head) {
  if (head.starts_with("\xef\xbb\xbf")) head.remove_prefix(3);
  take_any_of(head, " \t\r\n");
  const std::string text = in_lower_case(head);
  for (const std::string_view start : {"<!doctype html", "<html", "<head>", "<body", "<!-- "}) {
    if (text.starts_with(start)) return other_file("an HTML page");
  }
  if (text.starts_with("<?xml") || text.starts_with("<error>"))
    return other_file("an XML document");
  const auto is_binary = [](unsigned char c) { return c < '\t'; };
  if (text.starts_with('{') && mentions(text, "\":") && std::ranges::none_of(text, is_binary)) {
    return other_file("a JSON document");
  }
  return std::nullopt;
}

}  // namespace

std::optional<ImageFormat> recognize_format(Bytes head_bytes, Bytes tail_bytes) {
  const std::string_view head = wire::text_of(head_bytes).substr(0, kFormatHeadBytes);
  const HeaderFields fields(head);
  for (const auto& [offset, magic, format] : kPlainSignatures) {
    if (fields.has(offset, magic)) return format;
  }
  // A skippable frame, as pzstd puts first.
  if (fields.byte(0) >> 4U == 5 && fields.has(1, "\x2a\x4d\x18")) {
    return ImageFormat{.name = "zstd", .unpacker = "zstdcat"};
  }
  if (head.starts_with("QFI\xfb")) return qcow_format(head);
  if (head.starts_with("QED\0"sv)) {
    return ImageFormat{
        .name = "QED", .qemu_driver = "qed", .names_other_files = (fields.byte(16) & 1U) != 0};
  }
  for (const std::string_view footer : {head, wire::text_of(tail_bytes)}) {
    if (!footer.starts_with("conectix")) continue;
    return ImageFormat{.name = "VHD",
                       .qemu_driver = "vpc",
                       .obstacle = HeaderFields(footer).byte(63) == 4
                                       ? "it holds only the differences from a parent image"
                                       : ""};
  }
  if (HeaderFields(wire::text_of(tail_bytes)).has(0, "koly\0\0\0\4"sv)) return unread_image("DMG");
  const std::optional<ImageFormat> vmdk = vmdk_format(head);
  return vmdk ? vmdk : document_format(head);
}

std::string_view format_of_extension(std::string_view path) {
  using Entry = std::pair<std::string_view, std::string_view>;
  constexpr auto kExtensions = std::to_array<Entry>({{".qcow2", "qcow2"},
                                                     {".qcow", "qcow"},
                                                     {".qed", "QED"},
                                                     {".vmdk", "VMDK"},
                                                     {".vdi", "VDI"},
                                                     {".vhd", "VHD"},
                                                     {".vhdx", "VHDX"},
                                                     {".gz", "gzip"},
                                                     {".xz", "xz"},
                                                     {".zst", "zstd"},
                                                     {".lz4", "lz4"},
                                                     {".bz2", "bzip2"},
                                                     {".zip", "zip"}});
  const std::string name = in_lower_case(path);
  for (const auto& [extension, format] : kExtensions) {
    if (name.ends_with(extension)) return format;
  }
  return "";
}

Result<> check_raw_length(const std::string& what, std::uint64_t size_bytes, Bytes head_bytes,
                          Bytes tail_bytes) {
  const HeaderFields head(wire::text_of(head_bytes));
  // Its members could pass for any of the superblocks.
  if (head.has(257, "ustar")) {
    if (is_whole_tar(head, size_bytes, wire::text_of(tail_bytes))) return {};
    return fail(Errc::invalid, "{} is cut short: it is a tar archive without its end marker", what);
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
