#include "nbd/client/cache/change_memory.h"

#include <sys/mman.h>

#include <new>
#include <utility>

namespace varve {
namespace {

constexpr std::size_t kHugePageBytes = 2 * kMiB;
constexpr std::size_t kLeastPackingCacheBytes = 32 * kHugePageBytes;
/// Shorter ones would let a little live data hold many pages, and longer ones waste their ends.
constexpr std::size_t kLeastPackedBytes = 4 * kKiB;
constexpr std::size_t kMostPackedBytes = kHugePageBytes / 8;

}  // namespace

ChangeMemory::ChangeMemory(std::size_t cache_bytes)
    : packs_(cache_bytes >= kLeastPackingCacheBytes) {}

std::shared_ptr<std::byte> ChangeMemory::allocate(std::size_t length) {
  const bool is_huge = length >= kHugePageBytes;
  const std::align_val_t alignment{is_huge ? kHugePageBytes : alignof(std::max_align_t)};
  auto* memory = static_cast<std::byte*>(::operator new(length, alignment));
  // Where the kernel declines, this is ordinary memory and works as well.
  if (is_huge) ::madvise(memory, length, MADV_HUGEPAGE);
  used_bytes_ += length;
  return {memory, [this, length, alignment](std::byte* freed) {
            ::operator delete(freed, alignment);
            used_bytes_ -= length;
          }};
}

std::shared_ptr<std::byte> ChangeMemory::cut_from_page(std::size_t length) {
  const std::scoped_lock lock(cutting_);
  std::shared_ptr<std::byte> page = page_.lock();
  if (!page || page_used_ + length > kHugePageBytes) {
    page_ = page = allocate(kHugePageBytes);
    page_used_ = 0;
  }
  return {page, page.get() + std::exchange(page_used_, page_used_ + length)};
}

std::shared_ptr<const std::byte> ChangeMemory::copy_of(Bytes data) {
  const bool is_packed =
      packs_ && data.size() >= kLeastPackedBytes && data.size() <= kMostPackedBytes;
  std::shared_ptr<std::byte> copy = is_packed ? cut_from_page(data.size()) : allocate(data.size());
  copy_bytes(data, copy.get());
  return copy;
}

}  // namespace varve
