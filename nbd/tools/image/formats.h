// Tells by its first and last bytes what a file is: a whole raw image, one that is cut short, a
// file that holds an image in another format, or a file that plainly holds none. Pure.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "iouring/buffer.h"
#include "iouring/result.h"

namespace varve {

inline constexpr std::size_t kFormatHeadBytes = 16 * kKiB;
inline constexpr std::size_t kFormatTailBytes = 512;

struct ImageFormat {
  std::string_view name;
  /// qemu's name for a disk image. Empty if qemu is not to read it.
  std::string_view qemu_driver;
  /// The program that unpacks a compressed file.
  std::string_view unpacker;
  /// It has a backing file, a data file or extents, which may be any file of this host.
  bool names_other_files = false;
  /// Why qemu-nbd cannot read it right, or empty.
  std::string_view obstacle;
  /// False for a file of another kind, whose `name` then has its article.
  bool is_disk_image = true;
};

/// Nothing for a raw image. Takes the first and the last bytes, or as many as there are.
[[nodiscard]] std::optional<ImageFormat> recognize_format(Bytes head_bytes, Bytes tail_bytes);
/// The format that a file's extension promises, such as "qcow2" or "gzip". Empty for any other.
[[nodiscard]] std::string_view format_of_extension(std::string_view path);

/// This reaches the superblock of btrfs.
inline constexpr std::size_t kRawHeadBytes = 68 * kKiB;

/// Fails if a raw image is cut short, by what its own contents say of its length. libblkid cannot
/// do this: it reads no pipe, and Debian 12's does not report a file system's size. Takes the first
/// and the last bytes, or as many as there are. `what` names the image.
[[nodiscard]] Result<> check_raw_length(const std::string& what, std::uint64_t size_bytes,
                                        Bytes head_bytes, Bytes tail_bytes);

}  // namespace varve
