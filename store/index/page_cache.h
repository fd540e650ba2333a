// The clean index pages that are in memory, by address, with the least recently used dropped first.
// A page that somebody else holds a pointer to stays.
#pragma once

#include <absl/container/flat_hash_map.h>

#include <list>
#include <memory>

#include "store/format/page.h"

namespace varve {

class PageCache {
 public:
  explicit PageCache(std::size_t max_bytes) : max_bytes_(max_bytes) {}

  /// Null if the page is not in memory.
  [[nodiscard]] const std::shared_ptr<Page>& find(const PageRef& ref);
  void insert(const PageRef& ref, std::shared_ptr<Page> page);
  void erase(DeviceOffset address);
  [[nodiscard]] std::size_t bytes() const { return bytes_; }
  void set_max_bytes(std::size_t max_bytes) {
    max_bytes_ = max_bytes;
    evict();
  }

 private:
  struct Slot {
    PageRef ref;
    std::shared_ptr<Page> page;
    std::size_t bytes = 0;
    bool was_used = false;
  };

  void evict();

  std::size_t max_bytes_;
  std::size_t bytes_ = 0;
  absl::flat_hash_map<DeviceOffset, std::list<Slot>::iterator> by_address_;
  /// Eviction starts at the front, and gives pages that were used since then a second chance.
  std::list<Slot> slots_;
};

}  // namespace varve
