// The spare space of a store's halves, taken together.
#pragma once

#include <cstdint>
#include <limits>

#include "store/media/media.h"

namespace varve {

inline constexpr std::uint64_t kNeedsNoSpare = std::numeric_limits<std::uint64_t>::max();

/// Of the half that has the least, or kNeedsNoSpare.
[[nodiscard]] std::uint64_t least_spare_bytes(const Media& media);

/// Gives each half somewhat more than is wanted. False if some half is left with less.
Task<bool> resize_spares(const Media& media, std::uint64_t wanted);

}  // namespace varve
