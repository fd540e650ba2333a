// A fixed amount of memory in huge pages, for all but the smallest buffers.
//
// Such a buffer is one run of physical memory, so a device takes it as one piece instead of one for
// every 4 KiB, and pinning it is cheap. Safe to use from any thread.
#pragma once

#include <array>
#include <mutex>
#include <vector>

#include "iouring/buffer.h"

namespace varve {

class HugeArena {
 public:
  static constexpr std::size_t kMinPieceBytes = 16 * kKiB;
  static constexpr std::size_t kSlabBytes = 2 * kMiB;

  /// The arena lasts as long as the process.
  [[nodiscard]] static HugeArena& instance();

  /// Null if the arena has no room for a piece of this size, a power of two.
  [[nodiscard]] std::byte* take(std::size_t capacity);
  [[nodiscard]] bool holds(const std::byte* memory) const;
  void give_back(std::byte* memory);

 private:
  static constexpr std::size_t kSlabs = 16;

  /// While any of it is in use, a slab is cut into pieces of one size.
  struct Slab {
    std::size_t piece_bytes = 0;
    std::size_t used_pieces = 0;
    std::vector<std::byte*> free_pieces;
  };

  HugeArena();

  std::byte* start_ = nullptr;
  std::mutex mutex_;
  std::array<Slab, kSlabs> slabs_{};
};

}  // namespace varve
