// The memory of cached changes. Safe to use from any thread.
//
// Faulting in fresh pages would cost more than all else that a write does. So in a large cache,
// short changes are packed into huge pages, each of which is used again once its pieces are gone.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "iouring/buffer.h"

namespace varve {

class ChangeMemory {
 public:
  explicit ChangeMemory(std::size_t cache_bytes);

  /// The copy must not outlive this object.
  [[nodiscard]] std::shared_ptr<const std::byte> copy_of(Bytes data);
  /// What the copies hold, with the dead parts of their pages.
  [[nodiscard]] std::size_t used_bytes() const { return used_bytes_; }
  [[nodiscard]] bool has_spare_pages();
  void free_spare_pages();

 private:
  struct Free {
    void operator()(std::byte* memory) const { ::operator delete(memory, alignment); }
    std::align_val_t alignment;
  };
  using Allocation = std::unique_ptr<std::byte, Free>;

  [[nodiscard]] static Allocation allocate(std::size_t length);
  [[nodiscard]] std::shared_ptr<std::byte> take(std::size_t length);
  void give_back(Allocation memory, std::size_t length);
  [[nodiscard]] std::shared_ptr<std::byte> cut_from_page(std::size_t length);

  std::size_t cache_bytes_;
  std::mutex sparing_;
  /// Together with what is used, they stay within the cache's size.
  std::vector<Allocation> spare_pages_;
  std::atomic<std::size_t> used_bytes_ = 0;
  std::mutex cutting_;
  /// Weak, so that an empty cache holds nothing.
  std::weak_ptr<std::byte> page_;
  std::size_t page_used_ = 0;
};

}  // namespace varve
