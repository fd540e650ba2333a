#include "nbd/image/formats.h"

#include <array>

#include "nbd/wire/bytes.h"

namespace varve {
namespace {

using namespace std::string_view_literals;

struct Signature {
  std::size_t offset = 0;
  std::string_view magic;
  ImageFormat format;
};

constexpr std::array kPlainSignatures{
    Signature{0, "vhdxfile", {"VHDX", "vhdx"}},
    Signature{64, "\x7f\x10\xda\xbe", {"VDI", "vdi"}},
    Signature{0, "\x1f\x8b\x08", {.name = "gzip", .unpacker = "zcat"}},
    Signature{0, "\xfd\x37zXZ\0"sv, {.name = "xz", .unpacker = "xzcat"}},
    Signature{0, "\x28\xb5\x2f\xfd", {.name = "zstd", .unpacker = "zstdcat"}},
    Signature{0, "\x04\x22\x4d\x18", {.name = "lz4", .unpacker = "lz4cat"}},
    Signature{4, "1AY&SY", {.name = "bzip2", .unpacker = "bzcat"}},
};

std::string_view field_of(std::string_view head, std::size_t offset, std::size_t length) {
  return head.substr(std::min(offset, head.size()), length);
}

bool is_set(std::string_view head, std::size_t offset, std::size_t length) {
  return field_of(head, offset, length).find_first_not_of('\0') != std::string_view::npos;
}

unsigned byte_of(std::string_view head, std::size_t offset) {
  return offset < head.size() ? static_cast<unsigned char>(head[offset]) : 0U;
}

bool mentions(std::string_view text, std::string_view word) {
  return text.find(word) != std::string_view::npos;
}

ImageFormat qcow_format(std::string_view head) {
  const unsigned version = byte_of(head, 7);
  const std::string_view name = version == 1 ? "qcow" : "qcow2";
  const bool has_data_file = version >= 3 && (byte_of(head, 79) & 4U) != 0;
  return {.name = name,
          .qemu_driver = name,
          .names_other_files = is_set(head, 8, 8) || has_data_file,
          .obstacle = is_set(head, version == 1 ? 36 : 32, 4) ? "it is encrypted" : ""};
}

std::optional<ImageFormat> vmdk_format(std::string_view head) {
  const bool is_hosted = head.starts_with("KDMV");
  if (is_hosted || head.starts_with("COWD")) {
    // Without a capacity of its own, it is only a descriptor of other files.
    return ImageFormat{.name = "VMDK",
                       .qemu_driver = "vmdk",
                       .names_other_files = mentions(head, "parentFileNameHint") ||
                                            (is_hosted && !is_set(head, 12, 8))};
  }
  const std::string_view text = head.substr(0, head.find('\0'));
  if (text.starts_with("# Disk DescriptorFile") ||
      (mentions(text, "version=") && mentions(text, "createType=\""))) {
    return ImageFormat{.name = "VMDK", .qemu_driver = "vmdk", .names_other_files = true};
  }
  return std::nullopt;
}

}  // namespace

std::optional<ImageFormat> recognize_format(Bytes head_bytes, Bytes tail_bytes) {
  const std::string_view head = wire::text_of(head_bytes).substr(0, kFormatHeadBytes);
  for (const auto& [offset, magic, format] : kPlainSignatures) {
    if (field_of(head, offset, magic.size()) == magic) return format;
  }
  // A skippable frame, as pzstd puts first.
  if (byte_of(head, 0) >> 4U == 5 && field_of(head, 1, 3) == "\x2a\x4d\x18") {
    return ImageFormat{.name = "zstd", .unpacker = "zstdcat"};
  }
  if (head.starts_with("QFI\xfb")) return qcow_format(head);
  if (head.starts_with("QED\0"sv)) {
    return ImageFormat{
        .name = "QED", .qemu_driver = "qed", .names_other_files = (byte_of(head, 16) & 1U) != 0};
  }
  for (const std::string_view footer : {head, wire::text_of(tail_bytes)}) {
    if (!footer.starts_with("conectix")) continue;
    return ImageFormat{
        .name = "VHD",
        .qemu_driver = "vpc",
        .obstacle = byte_of(footer, 63) == 4 ? "it holds only the differences from another" : ""};
  }
  return vmdk_format(head);
}

}  // namespace varve
