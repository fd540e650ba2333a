#include "nbd/tools/image/formats.h"

#include <algorithm>
#include <array>
#include <cctype>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/tools/image/header_fields.h"

namespace varve {
namespace {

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

std::string in_lower_case(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  return lower;
}

/// What a web server sends in place of a download.
std::optional<ImageFormat> document_format(std::string_view head) {
  if (head.starts_with("\xef\xbb\xbf")) head.remove_prefix(3);
  head.remove_prefix(std::min(head.find_first_not_of(" \t\r\n"), head.size()));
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
                                       ? "it holds only the differences from another"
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

}  // namespace varve
