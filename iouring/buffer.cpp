#include "iouring/buffer.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <bit>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

namespace varve {
namespace {

constexpr std::size_t kMaxSpareBytes = 12 * kMiB;
constexpr std::size_t kMaxSpareCapacity = 4 * kMiB;
/// From this size on memory comes straight from the kernel, so freeing it shrinks the process.
constexpr std::size_t kMinMappedCapacity = 64 * kKiB;

std::size_t capacity_for(std::size_t size) {
  return size > kMaxSpareCapacity ? size : std::bit_ceil(std::max(size, Buffer::kAlignment));
}

std::byte* allocate(std::size_t capacity) {
  if (capacity < kMinMappedCapacity) {
    return static_cast<std::byte*>(::operator new(capacity, std::align_val_t{Buffer::kAlignment}));
  }
  void* memory =
      mmap(nullptr, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
  return static_cast<std::byte*>(memory);
}

void release(std::byte* memory, std::size_t capacity) {
  ASAN_UNPOISON_MEMORY_REGION(memory, capacity);
  if (capacity < kMinMappedCapacity) {
    ::operator delete(memory, std::align_val_t{Buffer::kAlignment});
  } else {
    munmap(memory, capacity);
  }
}

/// A fixed amount of memory in huge pages, for all but the smallest buffers.
///
/// Such a buffer is one run of physical memory, so a device takes it as one piece instead of one
/// for every 4 KiB, and pinning it is cheap. Safe to use from any thread.
class HugeArena {
 public:
  /// The arena lasts as long as the process.
  [[nodiscard]] static HugeArena& instance() {
    static HugeArena arena;
    return arena;
  }

  /// Null if the arena has no room for a piece of this size, a power of two.
  [[nodiscard]] std::byte* take(std::size_t capacity) {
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

  [[nodiscard]] bool holds(const std::byte* memory) const {
    const std::uintptr_t at =
        std::bit_cast<std::uintptr_t>(memory) - std::bit_cast<std::uintptr_t>(start_);
    return start_ != nullptr && at < kSlabs * kSlabBytes;
  }

  void give_back(std::byte* memory) {
    const std::scoped_lock lock(mutex_);
    Slab& slab = slabs_.at(static_cast<std::size_t>(memory - start_) / kSlabBytes);
    --slab.used_pieces;
    slab.free_pieces.push_back(memory);
  }

 private:
  static constexpr std::size_t kMinPieceBytes = 16 * kKiB;
  static constexpr std::size_t kSlabBytes = 2 * kMiB;
  static constexpr std::size_t kSlabs = 16;

  /// While any of it is in use, a slab is cut into pieces of one size.
  struct Slab {
    std::size_t piece_bytes = 0;
    std::size_t used_pieces = 0;
    std::vector<std::byte*> free_pieces;
  };

  HugeArena() {
    std::size_t bytes = (kSlabs + 1) * kSlabBytes;
    void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) return;
    start_ = static_cast<std::byte*>(std::align(kSlabBytes, kSlabs * kSlabBytes, memory, bytes));
    // Where the kernel declines, this is ordinary memory and works as well.
    madvise(start_, kSlabs * kSlabBytes, MADV_HUGEPAGE);
  }

  std::byte* start_ = nullptr;
  std::mutex mutex_;
  std::array<Slab, kSlabs> slabs_{};
};

/// One thread's freed buffers, by the logarithm of their capacity.
class Spares {
 public:
  Spares() = default;
  Spares(const Spares&) = delete;
  Spares& operator=(const Spares&) = delete;
  ~Spares() { clear(); }

  std::byte* take(std::size_t capacity) {
    if (capacity > kMaxSpareCapacity || list_for(capacity).empty()) return allocate(capacity);
    std::byte* memory = list_for(capacity).back();
    list_for(capacity).pop_back();
    bytes_ -= capacity;
    return memory;
  }

  void give(std::byte* memory, std::size_t capacity) {
    if (capacity > kMaxSpareCapacity) {
      release(memory, capacity);
      return;
    }
    // Starting afresh keeps the sizes of an earlier workload from crowding out today's.
    if (bytes_ + capacity > kMaxSpareBytes) clear();
    ASAN_POISON_MEMORY_REGION(memory, capacity);
    list_for(capacity).push_back(memory);
    bytes_ += capacity;
  }

 private:
  std::vector<std::byte*>& list_for(std::size_t capacity) {
    return lists_.at(static_cast<std::size_t>(std::countr_zero(capacity)));
  }

  void clear() {
    for (std::size_t capacity = 1; capacity <= kMaxSpareCapacity; capacity *= 2) {
      for (std::byte* memory : list_for(capacity)) release(memory, capacity);
      list_for(capacity).clear();
    }
    bytes_ = 0;
  }

  std::array<std::vector<std::byte*>, std::bit_width(kMaxSpareCapacity)> lists_;
  std::size_t bytes_ = 0;
};

Spares& spares() {
  thread_local Spares instance;
  return instance;
}

}  // namespace

Buffer::Buffer(std::size_t size) {
  const std::size_t capacity = capacity_for(size);
  std::byte* memory = HugeArena::instance().take(capacity);
  bytes_ = {memory != nullptr ? memory : spares().take(capacity), size};
  ASAN_UNPOISON_MEMORY_REGION(data(), size);
}

Buffer Buffer::zeroed(std::size_t size) {
  Buffer buffer(size);
  std::memset(buffer.data(), 0, size);
  return buffer;
}

Buffer::~Buffer() {
  if (data() == nullptr) return;
  if (HugeArena& arena = HugeArena::instance(); arena.holds(data())) {
    ASAN_POISON_MEMORY_REGION(data(), capacity_for(size()));
    arena.give_back(data());
  } else {
    spares().give(data(), capacity_for(size()));
  }
}

}  // namespace varve
