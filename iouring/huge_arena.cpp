#include "iouring/huge_arena.h"

#include <sys/mman.h>

#include <algorithm>
#include <bit>
#include <cstdint>
#include <memory>

namespace varve {

HugeArena& HugeArena::instance() {
  static HugeArena arena;
  return arena;
}

HugeArena::HugeArena() {
  std::size_t bytes = (kSlabs + 1) * kSlabBytes;
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) return;
  start_ = static_cast<std::byte*>(std::align(kSlabBytes, kSlabs * kSlabBytes, memory, bytes));
  // Where the kernel declines, this is ordinary memory and works as well.
  madvise(start_, kSlabs * kSlabBytes, MADV_HUGEPAGE);
}

bool HugeArena::holds(const std::byte* memory) const {
  const std::uintptr_t at =
      std::bit_cast<std::uintptr_t>(memory) - std::bit_cast<std::uintptr_t>(start_);
  return start_ != nullptr && at < kSlabs * kSlabBytes;
}

std::byte* HugeArena::take(std::size_t capacity) {
  if (start_ == nullptr || capacity < kMinPieceBytes || capacity > kSlabBytes) return nullptr;
  const std::scoped_lock lock(mutex_);
  auto* slab = std::ranges::find_if(slabs_, [&](const Slab& candidate) {
    return candidate.piece_bytes == capacity && !candidate.free_pieces.empty();
  });
  if (slab == slabs_.end()) {
    slab = std::ranges::find(slabs_, 0U, &Slab::used_pieces);
    if (slab == slabs_.end()) return nullptr;
    std::byte* first = start_ + (static_cast<std::size_t>(slab - slabs_.begin()) * kSlabBytes);
    slab->piece_bytes = capacity;
    slab->free_pieces.clear();
    for (std::size_t at = 0; at < kSlabBytes; at += capacity) {
      slab->free_pieces.push_back(first + at);
    }
  }
  ++slab->used_pieces;
  std::byte* piece = slab->free_pieces.back();
  slab->free_pieces.pop_back();
  return piece;
}

void HugeArena::give_back(std::byte* memory) {
  const std::scoped_lock lock(mutex_);
  Slab& slab = slabs_.at(static_cast<std::size_t>(memory - start_) / kSlabBytes);
  --slab.used_pieces;
  slab.free_pieces.push_back(memory);
}

}  // namespace varve
