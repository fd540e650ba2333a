// The space that is promised to caching clients, for their batches. No I/O, and nothing is stored.
//
// Invariant: what a grant's open batch has not used is set aside, so that nobody else can take it.
#pragma once

#include <map>

#include "store/api/group.h"

namespace varve {

class Grants {
 public:
  [[nodiscard]] std::uint64_t set_aside_bytes() const { return set_aside_; }
  [[nodiscard]] bool has(VolumeId volume) const { return grants_.contains(volume); }
  /// With what the open batch has used.
  [[nodiscard]] std::uint64_t size_of(VolumeId volume) const;
  [[nodiscard]] std::uint64_t unused_of(VolumeId volume) const;

  /// No batch of the volume may be open. Zero ends the grant.
  void set(VolumeId volume, ClaimId holder, std::uint64_t bytes);
  void use(VolumeId volume, std::uint64_t bytes);
  /// After a batch: adds to what is left of the grant, up to its size before.
  void refill(VolumeId volume, std::uint64_t bytes);
  void end(ClaimId holder);

 private:
  struct Grant {
    ClaimId holder{};
    std::uint64_t size = 0;
    std::uint64_t unused = 0;
  };

  std::map<VolumeId, Grant> grants_;
  std::uint64_t set_aside_ = 0;
};

}  // namespace varve
