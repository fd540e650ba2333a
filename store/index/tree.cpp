#include "store/index/tree.h"

namespace varve {
namespace {

/// A changed leaf is halved in memory at this size, to keep insertion cheap.
constexpr std::size_t kMaxDirtyLeafBytes = 2 * kPageBytes;

std::size_t leaf_bytes(const Page& leaf) { return leaf.values.size() + (leaf.keys.size() * 8); }
bool is_overgrown(const Page& leaf) { return leaf_bytes(leaf) > kMaxDirtyLeafBytes; }

}  // namespace

Tree::Tree(PageCache& cache, Segments& segments, PageRef root)
    : cache_(cache), segments_(segments), root_{.stored = root} {
  if (root.address == DeviceOffset{}) root_.dirty = std::make_shared<Page>();
}

void Tree::add_missing(const Page& parent, std::size_t first, const Key& last,
                       std::size_t read_ahead, std::vector<MissingPage>& missing) {
  const auto level = static_cast<std::uint8_t>(parent.level - 1);
  missing.push_back({parent.children[first].stored, level});
  if (first + 1 < parent.keys.size()) missing.back().next_key = parent.keys[first + 1];
  const std::size_t end = std::min(parent.keys.size(), first + 1 + read_ahead);
  for (std::size_t i = first + 1; i < end && parent.keys[i] <= last; ++i) {
    if (resident(parent.children[i]) == nullptr) {
      missing.push_back({parent.children[i].stored, level});
    }
  }
}

Page* Tree::make_dirty(Child& child) {
  VARVE_ASSERT(!is_being_written_);
  if (!child.dirty) {
    child.dirty = cache_.find(child.stored);
    if (!child.dirty) return nullptr;
    cache_.erase(child.stored.address);
    segments_.charge(child.stored.address, -static_cast<std::int64_t>(2 * kPageBytes));
    child.stored = {};
    dirty_memory_ += child.dirty->memory_bytes() + (kPageBytes / 4);
    ++dirty_pages_;
  }
  return child.dirty.get();
}

bool Tree::put(const Key& key, Bytes value) {
  Page* page = make_dirty(root_);
  VARVE_ASSERT(page != nullptr && value.size() <= kMaxPartBytes);
  if (page->is_leaf() && is_overgrown(*page)) {
    root_.dirty =
        std::make_shared<Page>(Page{.level = 1, .keys = {page->keys.front()}, .children = {root_}});
    page = root_.dirty.get();
    ++dirty_pages_;
  }
  Page* parent = nullptr;
  std::size_t slot = 0;
  while (!page->is_leaf()) {
    parent = page;
    slot = route(*parent, key);
    parent->keys[slot] = std::min(parent->keys[slot], key);
    page = make_dirty(parent->children[slot]);
    if (page == nullptr) return false;
  }
  const std::size_t before = leaf_bytes(*page);
  page->put(key, value);
  growth_ += std::max(leaf_bytes(*page), before) - before;
  if (parent != nullptr) rebalance(*parent, slot);
  return true;
}

void Tree::rebalance(Page& parent, std::size_t i) {
  const Page& leaf = *parent.children[i].dirty;
  const auto at = static_cast<std::ptrdiff_t>(i);
  if (leaf.keys.empty()) {
    // An empty leaf goes at once where a neighbour that is surely in memory takes over its keys.
    if (parent.keys.size() == 1 || !parent.children[i == 0 ? 1 : i - 1].dirty) return;
    parent.keys.erase(parent.keys.begin() + at);
    parent.children.erase(parent.children.begin() + at);
  } else if (is_overgrown(leaf)) {
    auto left = std::make_shared<Page>();
    auto right = std::make_shared<Page>();
    left->append(leaf, 0, leaf.keys.size() / 2);
    right->append(leaf, leaf.keys.size() / 2, leaf.keys.size());
    parent.keys.insert(parent.keys.begin() + at + 1, right->keys.front());
    parent.children[i].dirty = std::move(left);
    parent.children.insert(parent.children.begin() + at + 1, {.dirty = std::move(right)});
  }
}

void Tree::touch(DeviceOffset address, const Page& contents, std::vector<MissingPage>& missing) {
  std::vector<std::size_t> path;
  const Child* child = &root_;
  std::optional<std::uint8_t> level;
  while (true) {
    const bool is_it = !child->dirty && child->stored.address == address;
    if (!is_it && level == contents.level) return;
    const Page* page = resident(*child);
    if (page == nullptr || (level && page->level != *level)) {
      missing.push_back({child->stored, level});
      return;
    }
    if (is_it) break;
    if (page->level <= contents.level) return;
    path.push_back(route(*page, contents.keys.front()));
    child = &page->children[path.back()];
    level = static_cast<std::uint8_t>(page->level - 1);
  }
  Page* page = make_dirty(root_);
  for (const std::size_t slot : path) page = make_dirty(page->children[slot]);
}

}  // namespace varve
