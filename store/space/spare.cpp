#include "store/space/spare.h"

#include <algorithm>
#include <vector>

namespace varve {

std::uint64_t least_spare_bytes(const Media& media) {
  std::uint64_t least = kNeedsNoSpare;
  for (const Half& half : media.halves()) {
    const SpareSpace* spare = half.device ? half.device->spare() : nullptr;
    if (spare != nullptr) least = std::min(least, spare->bytes());
  }
  return least;
}

Task<bool> resize_spares(const Media& media, std::uint64_t wanted) {
  const std::vector<Half> halves = media.halves();
  bool is_whole = true;
  for (const Half& half : halves) {
    SpareSpace* spare = half.device ? half.device->spare() : nullptr;
    // What a refused write has released is for that write.
    if (spare == nullptr || media.full_host().is_waiting_on(*half.device)) continue;
    if (spare->bytes() < wanted + (wanted / 8)) co_await spare->grow_to(wanted + (wanted / 4));
    if (spare->bytes() > 4 * wanted) co_await spare->release(spare->bytes() - (2 * wanted));
    is_whole = is_whole && spare->bytes() >= wanted;
  }
  co_return is_whole;
}

}  // namespace varve
