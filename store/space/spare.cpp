#include "store/space/spare.h"

#include <algorithm>
#include <vector>

namespace varve {

std::uint64_t least_spare_bytes(const Media& media) {
  std::uint64_t least = kNeedsNoSpare;
  for (const Copy& copy : media.copies()) {
    const SpareSpace* spare = copy.device ? copy.device->spare() : nullptr;
    if (spare != nullptr) least = std::min(least, spare->bytes());
  }
  return least;
}

Task<bool> resize_spares(const Media& media, std::uint64_t wanted) {
  const std::vector<Copy> copies = media.copies();
  bool is_whole = true;
  for (const Copy& copy : copies) {
    SpareSpace* spare = copy.device ? copy.device->spare() : nullptr;
    // What a refused write has released is for that write.
    if (spare == nullptr || media.full_host().is_waiting_on(*copy.device)) continue;
    if (spare->bytes() < wanted + (wanted / 8)) co_await spare->grow_to(wanted + (wanted / 4));
    if (spare->bytes() > 4 * wanted) co_await spare->release(spare->bytes() - (2 * wanted));
    is_whole = is_whole && spare->bytes() >= wanted;
  }
  co_return is_whole;
}

}  // namespace varve
