// Tells a raw image that is cut short, by what its own contents say of its length. Pure.
//
// libblkid cannot do this: it reads no pipe, and Debian 12's does not report a file system's size.
#pragma once

#include <string>

#include "iouring/buffer.h"
#include "iouring/result.h"

namespace varve {

/// This reaches the superblock of btrfs.
inline constexpr std::size_t kRawHeadBytes = 68 * kKiB;

/// Takes the first and the last bytes, or as many as there are. `what` names the image.
[[nodiscard]] Result<> check_raw_length(const std::string& what, std::uint64_t size_bytes,
                                        Bytes head_bytes, Bytes tail_bytes);

}  // namespace varve
