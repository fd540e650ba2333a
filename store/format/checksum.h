#pragma once

#include <cstdint>

#include "iouring/buffer.h"

namespace varve {

enum class Checksum : std::uint64_t {};

/// 64-bit XXH3 with seed 0.
[[nodiscard]] Checksum checksum_of(Bytes bytes);

}  // namespace varve
