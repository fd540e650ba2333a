// A file of pre-shared keys, as psktool writes it and qemu and nbdkit read it: `USER:HEX` lines.
//
// What editors add is accepted: what lines_of_text_file() takes, blank lines, spaces
// around the fields, and comments that start with `#`. But `#HEX:KEY` is a key: that is how psktool
// writes a user whose name has a colon. No error shows anything of a line's contents.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "iouring/buffer.h"
#include "iouring/result.h"

namespace varve {

inline constexpr std::size_t kMaxKeyFileBytes = kMiB;
inline constexpr std::size_t kMaxKeyUserBytes = 128;
/// A shorter key could be guessed from one recorded handshake.
inline constexpr std::size_t kMinKeyBytes = 16;
inline constexpr std::size_t kMaxKeyBytes = 512;

/// Each user's key, in hexadecimal digits.
using PresharedKeys = std::map<std::string, std::string, std::less<>>;

/// Takes any bytes. Gives at least one key.
[[nodiscard]] Result<PresharedKeys> parse_key_file(std::string_view contents);
[[nodiscard]] Result<PresharedKeys> read_key_file(const std::string& path);

}  // namespace varve
