#include "store/engine/grants.h"

#include "iouring/result.h"

namespace varve {

std::uint64_t Grants::size_of(VolumeId volume) const {
  return has(volume) ? grants_.at(volume).size : 0;
}

std::uint64_t Grants::unused_of(VolumeId volume) const {
  return has(volume) ? grants_.at(volume).unused : 0;
}

void Grants::set(VolumeId volume, ClaimId holder, std::uint64_t bytes) {
  set_aside_ = set_aside_ - unused_of(volume) + bytes;
  grants_.erase(volume);
  if (bytes > 0) grants_[volume] = {holder, bytes, bytes};
}

void Grants::use(VolumeId volume, std::uint64_t bytes) {
  VARVE_ASSERT(bytes <= unused_of(volume));
  grants_.at(volume).unused -= bytes;
  set_aside_ -= bytes;
}

void Grants::refill(VolumeId volume, std::uint64_t bytes) {
  if (!has(volume)) return;
  const Grant grant = grants_.at(volume);
  set(volume, grant.holder, grant.unused + std::min(bytes, grant.size - grant.unused));
}

void Grants::end(ClaimId holder) {
  std::erase_if(grants_, [&](const auto& entry) {
    if (entry.second.holder == holder) set_aside_ -= entry.second.unused;
    return entry.second.holder == holder;
  });
}

}  // namespace varve
