#include "store/index/page_cache.h"

#include "iouring/result.h"

namespace varve {

const std::shared_ptr<Page>& PageCache::find(const PageRef& ref) {
  static const std::shared_ptr<Page> none;
  const auto found = by_address_.find(ref.address);
  if (found == by_address_.end() || found->second->ref != ref) return none;
  found->second->was_used = true;
  return found->second->page;
}

void PageCache::erase(DeviceOffset address) {
  const auto found = by_address_.find(address);
  if (found == by_address_.end()) return;
  bytes_ -= found->second->bytes;
  slots_.erase(found->second);
  by_address_.erase(found);
}

void PageCache::evict() {
  constexpr int kMaxVisits = 64;
  for (int visits = 0; bytes_ > max_bytes_ && !slots_.empty() && visits < kMaxVisits; ++visits) {
    Slot& oldest = slots_.front();
    const bool deserves_more = std::exchange(oldest.was_used, false) && visits < kMaxVisits / 2;
    if (deserves_more || oldest.page.use_count() > 1) {
      slots_.splice(slots_.end(), slots_, slots_.begin());
    } else {
      erase(oldest.ref.address);
    }
  }
}

void PageCache::insert(const PageRef& ref, std::shared_ptr<Page> page) {
  VARVE_ASSERT(page && ref.address != DeviceOffset{});
  erase(ref.address);
  const std::size_t bytes = page->memory_bytes();
  bytes_ += bytes;
  evict();
  by_address_[ref.address] = slots_.insert(slots_.end(), {ref, std::move(page), bytes});
}

}  // namespace varve
