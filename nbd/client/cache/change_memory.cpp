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
constexpr std::size_t kMostSparePages = 512;

}  // namespace

ChangeMemory::ChangeMemory(std::size_t cache_bytes) : cache_bytes_(cache_bytes) {
  // Giving a page back must not throw.
  spare_pages_.reserve(std::min(cache_bytes / kHugePageBytes, kMostSparePages));
}

ChangeMemory::Allocation ChangeMemory::allocate(std::size_t length) {
  const bool is_huge = length >= kHugePageBytes;
  const std::align_val_t alignment{is_huge ? kHugePageBytes : alignof(std::max_align_t)};
  Allocation memory(static_cast<std::byte*>(::operator new(length, alignment)), Free{alignment});
  // Where the kernel declines, this is ordinary memory and works as well.
  if (is_huge) ::madvise(memory.get(), length, MADV_HUGEPAGE);
  return memory;
}

std::shared_ptr<std::byte> ChangeMemory::take(std::size_t length) {
  Allocation memory(nullptr, Free{});
  {
    const std::scoped_lock lock(sparing_);
    if (length == kHugePageBytes && !spare_pages_.empty()) {
      memory = std::move(spare_pages_.back());
      spare_pages_.pop_back();
    }
    while (!spare_pages_.empty() &&
           used_bytes_ + length + (spare_pages_.size() * kHugePageBytes) > cache_bytes_) {
      spare_pages_.pop_back();
    }
  }
  if (!memory) memory = allocate(length);
  used_bytes_ += length;
  const Free free = memory.get_deleter();
  return {memory.release(),
          [this, length, free](std::byte* done) { give_back({done, free}, length); }};
}

void ChangeMemory::give_back(Allocation memory, std::size_t length) {
  used_bytes_ -= length;
  if (length != kHugePageBytes) return;
  const std::scoped_lock lock(sparing_);
  if (spare_pages_.size() < spare_pages_.capacity()) spare_pages_.push_back(std::move(memory));
}

bool ChangeMemory::has_spare_pages() {
  const std::scoped_lock lock(sparing_);
  return !spare_pages_.empty();
}

void ChangeMemory::free_spare_pages() {
  const std::scoped_lock lock(sparing_);
  spare_pages_.clear();
}

std::shared_ptr<std::byte> ChangeMemory::cut_from_page(std::size_t length) {
  const std::scoped_lock lock(cutting_);
  std::shared_ptr<std::byte> page = page_.lock();
  if (!page || page_used_ + length > kHugePageBytes) {
    page_ = page = take(kHugePageBytes);
    page_used_ = 0;
  }
  return {page, page.get() + std::exchange(page_used_, page_used_ + length)};
}

std::shared_ptr<const std::byte> ChangeMemory::copy_of(Bytes data) {
  const bool is_packed = cache_bytes_ >= kLeastPackingCacheBytes &&
                         data.size() >= kLeastPackedBytes && data.size() <= kMostPackedBytes;
  std::shared_ptr<std::byte> copy = is_packed ? cut_from_page(data.size()) : take(data.size());
  copy_bytes(data, copy.get());
  return copy;
}

}  // namespace varve
