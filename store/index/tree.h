// A copy-on-write B+tree over the pages that are in memory. No call waits or does I/O: one that
// needs a page which is not there says so, and its caller loads the page and tries again.
//
// Invariants:
// - A page is either stored and in the cache, or changed and held by its parent, which is too.
// - The tree does not change while it is being written.
#pragma once

#include <algorithm>
#include <vector>

#include "iouring/result.h"
#include "store/index/keys.h"
#include "store/index/page_cache.h"
#include "store/space/segments.h"

namespace varve {

struct MissingPage {
  PageRef ref;
  /// The level that the page must have; any for the root.
  std::optional<std::uint8_t> level;
  /// Where the keys after the page begin, for a scan that must get past it.
  std::optional<Key> next_key;
};

class Tree {
 public:
  Tree(PageCache& cache, Segments& segments, PageRef root);

  /// Calls `visit(key, value)` for the items in `range` until it returns false. At a page that is
  /// not in memory it stops, and adds that and up to `read_ahead` later ones to `missing`.
  template <typename Visit>
  void scan(const KeyRange& range, std::size_t read_ahead, std::vector<MissingPage>& missing,
            Visit&& visit) {
    if (const Page* root = resident(root_)) {
      scan_page(*root, range, read_ahead, missing, visit);
    } else {
      missing.push_back({root_.stored, std::nullopt});
    }
  }

  /// An empty value removes the item. The pages on the way to `key` must be in memory. False if
  /// one is gone, as happens when a forged tree has two ways to one page.
  [[nodiscard]] bool put(const Key& key, Bytes value);

  /// Marks the page at `address` as changed, so that it moves, if the tree still uses it.
  void touch(DeviceOffset address, const Page& contents, std::vector<MissingPage>& missing);

  [[nodiscard]] Child& root() { return root_; }
  [[nodiscard]] bool is_dirty() const { return root_.dirty != nullptr; }
  /// Roughly how many pages the changes since the last flush will take.
  [[nodiscard]] std::size_t dirty_pages() const { return dirty_pages_ + (growth_ / kPageBytes); }
  /// Roughly what they take in memory, where a new key is several times as long as on the device.
  [[nodiscard]] std::size_t dirty_memory_bytes() const { return dirty_memory_ + (5 * growth_); }
  void begin_writing() { VARVE_ASSERT(!std::exchange(is_being_written_, true)); }
  void end_writing() {
    is_being_written_ = false;
    dirty_pages_ = dirty_memory_ = growth_ = 0;
  }

 private:
  [[nodiscard]] const Page* resident(const Child& child) {
    return child.dirty ? child.dirty.get() : cache_.find(child.stored).get();
  }

  /// The child under which `key` belongs.
  [[nodiscard]] static std::size_t route(const Page& page, const Key& key) {
    const auto above = std::ranges::upper_bound(page.keys, key) - page.keys.begin();
    return above == 0 ? 0 : static_cast<std::size_t>(above) - 1;
  }

  template <typename Visit>
  bool scan_page(const Page& page, const KeyRange& range, std::size_t read_ahead,
                 std::vector<MissingPage>& missing, Visit& visit) {
    const std::size_t count = page.keys.size();
    if (page.is_leaf()) {
      const auto first = std::ranges::lower_bound(page.keys, range.first) - page.keys.begin();
      for (auto i = static_cast<std::size_t>(first); i < count; ++i) {
        if (page.keys[i] > range.last || !visit(page.keys[i], page.value(i))) return false;
      }
      return true;
    }
    const std::size_t first = route(page, range.first);
    for (std::size_t i = first; i < count; ++i) {
      if (i > first && page.keys[i] > range.last) return false;
      const Page* child = resident(page.children[i]);
      if (child == nullptr || child->level + 1 != page.level) {
        add_missing(page, i, range.last, read_ahead, missing);
        return false;
      }
      const std::size_t was_missing = missing.size();
      if (scan_page(*child, range, read_ahead, missing, visit)) continue;
      if (missing.size() > was_missing && !missing[was_missing].next_key && i + 1 < count) {
        missing[was_missing].next_key = page.keys[i + 1];
      }
      return false;
    }
    return true;
  }

  void add_missing(const Page& parent, std::size_t first, const Key& last, std::size_t read_ahead,
                   std::vector<MissingPage>& missing);
  /// Null if the page is not in memory.
  Page* make_dirty(Child& child);
  void rebalance(Page& parent, std::size_t i);

  PageCache& cache_;
  Segments& segments_;
  Child root_;
  std::size_t dirty_pages_ = 0;
  std::size_t dirty_memory_ = 0;
  std::size_t growth_ = 0;
  bool is_being_written_ = false;
};

}  // namespace varve
