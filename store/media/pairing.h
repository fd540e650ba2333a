// Decides from their superblocks how the two halves of a mirror stand to each other. Pure.
#pragma once

#include "store/format/superblock.h"

namespace varve {

/// Of one half, seen from the other.
enum class Pairing : std::uint8_t {
  in_step,
  /// It holds nothing that the other lacks, so it may be overwritten.
  stale,
  /// The other is stale.
  ahead,
  /// It is not what the other knows it to have been, as when a backup is written over it.
  restored,
  /// The other is restored.
  outlives,
  /// Each was written without the other.
  diverged,
};

/// Each superblock must list the other half.
[[nodiscard]] Pairing pairing_of(const Superblock& half, const Superblock& other);

}  // namespace varve
