#include "store/index/tree_writer.h"

namespace varve {
namespace {

constexpr std::size_t kRunPages = 64;
constexpr std::size_t kMaxRunsInFlight = 8;
constexpr std::size_t kMaxRunPages = 64;
/// Pages are cut a little short of full, so that one more row does not split them again.
constexpr std::size_t kFillBytes = kPageBytes * 15 / 16;

/// Where to cut `items` into pages of even size: the end of each page.
std::vector<std::size_t> page_ends(const Page& items, std::size_t had_pages) {
  const std::size_t count = items.keys.size();
  std::vector<std::size_t> sizes(count);
  std::size_t left = 0;
  for (std::size_t i = 0; i < count; ++i) {
    sizes[i] = items.item_bytes(i, i == 0 ? Key{} : items.keys[i - 1]);
    left += sizes[i];
  }
  constexpr std::size_t kRoom = kPageBytes - kPageHeaderBytes;
  std::size_t pages = (left + kFillBytes - 1) / kFillBytes;
  if (had_pages == 1 && left <= kRoom) pages = 1;

  std::vector<std::size_t> ends;
  for (std::size_t i = 0; i < count; pages -= pages > 1 ? 1 : 0) {
    const std::size_t share = (left + pages - 1) / pages;
    std::size_t filled = items.item_bytes(i, Key{});
    for (left -= sizes[i++]; i < count && filled + sizes[i] <= kRoom; left -= sizes[i++]) {
      if (pages > 1 && filled + (sizes[i] / 2) > share) break;
      filled += sizes[i];
    }
    ends.push_back(i);
  }
  return ends;
}

template <typename T>
void replace_items(std::vector<T>& items, std::size_t begin, std::size_t end, std::vector<T> with) {
  const auto at = items.erase(items.begin() + static_cast<std::ptrdiff_t>(begin),
                              items.begin() + static_cast<std::ptrdiff_t>(end));
  items.insert(at, std::make_move_iterator(with.begin()), std::make_move_iterator(with.end()));
}

}  // namespace

void TreeWriter::resume(DeviceOffset next_page) {
  next_page_ = next_page;
  if (next_page == DeviceOffset{}) return;
  segments_.reopen(media_.geometry().segment_at(next_page), Segment::Kind::pages);
}

std::uint64_t TreeWriter::room_in_segment() const {
  const std::uint64_t segment_bytes = media_.geometry().segment_bytes;
  return next_page_ == DeviceOffset{} ? 0 : segment_bytes - (2 * (raw(next_page_) % segment_bytes));
}

Task<> TreeWriter::write_run(DeviceOffset at, Buffer buffer,
                             std::vector<std::shared_ptr<Page>> pages) {
  const Bytes blocks = buffer.bytes().first(pages.size() * kPageBytes);
  TaskGroup second_replicas(executor_);
  second_replicas.spawn(media_.write(at, blocks));
  second_replicas.spawn(media_.write(media_.geometry().second_replica_of(at), blocks));
  co_await second_replicas.join();
  if (!second_replicas.outcome()) unwritten_.insert(unwritten_.end(), pages.begin(), pages.end());
}

void TreeWriter::submit_run() {
  if (run_pages_.empty()) return;
  const DeviceOffset at{raw(next_page_) - (run_pages_.size() * kPageBytes)};
  writes_.spawn(write_run(at, std::move(run_), std::exchange(run_pages_, {})));
}

PageRef TreeWriter::store(std::shared_ptr<Page> page) {
  const Geometry& geometry = media_.geometry();
  if (next_page_ == DeviceOffset{}) {
    const std::optional<SegmentId> fresh = segments_.open(Segment::Kind::pages);
    VARVE_ASSERT(fresh);
    next_page_ = geometry.start_of(*fresh);
  }
  if (run_pages_.empty()) run_ = Buffer(kRunPages * kPageBytes);
  const MutableBytes block = run_.bytes().subspan(run_pages_.size() * kPageBytes, kPageBytes);
  encode_page(*page, block);
  const PageRef ref{next_page_, checksum_of(block)};
  cache_.insert(ref, page);
  run_pages_.push_back(std::move(page));

  const SegmentId segment = geometry.segment_at(ref.address);
  segments_.charge(ref.address, 2 * kPageBytes);
  if (counts_.empty() || counts_.back().segment != segment) counts_.push_back({segment, 0});
  ++counts_.back().pages;

  next_page_ = next_page_ + kPageBytes;
  const bool is_full = room_in_segment() == 0;
  if (is_full || run_pages_.size() == kRunPages) submit_run();
  if (is_full) segments_.close(geometry.segment_at(std::exchange(next_page_, {})));
  return ref;
}

std::size_t TreeWriter::repack(Page& parent, std::size_t begin, std::size_t end) {
  Page items{.level = static_cast<std::uint8_t>(parent.level - 1)};
  if (items.is_leaf()) items.values.reserve((end - begin) * kPageBytes);
  for (std::size_t i = begin; i < end; ++i) {
    const Page* child = parent.children[i].dirty.get();
    VARVE_ASSERT(child != nullptr);
    items.append(*child, 0, child->keys.size());
  }
  const std::vector<std::size_t> ends = page_ends(items, end - begin);
  if (ends.size() * 2 * kPageBytes >
      room_in_segment() + segments_.bytes_in(Segment::State::ready)) {
    media_.stop_writes("the store has used up its reserve of free space; open it again");
    return end - begin;
  }

  std::vector<Key> keys;
  std::vector<Child> children;
  std::size_t first = 0;
  for (const std::size_t last : ends) {
    auto page = std::make_shared<Page>(Page{.level = items.level});
    page->append(items, std::exchange(first, last), last);
    keys.push_back(page->keys.front());
    children.push_back({.stored = store(std::move(page))});
  }
  replace_items(parent.keys, begin, end, std::move(keys));
  replace_items(parent.children, begin, end, std::move(children));
  return ends.size();
}

Task<> TreeWriter::write_children(Page& parent) {
  for (std::size_t begin = 0; begin < parent.children.size() && media_.writable();) {
    std::size_t end = begin;
    for (; end < parent.children.size() && parent.children[end].dirty && end - begin < kMaxRunPages;
         ++end) {
      if (parent.level > 1) co_await write_children(*parent.children[end].dirty);
    }
    if (end == begin || !media_.writable()) {
      ++begin;
      continue;
    }
    const std::size_t running = writes_.running();
    begin += repack(parent, begin, end);
    if (writes_.running() > running) {
      co_await executor_.yield();
      co_await writes_.wait_for_fewer_than(kMaxRunsInFlight);
    }
  }
}

Task<Result<std::vector<PageCount>>> TreeWriter::write(Tree& tree) {
  tree.begin_writing();
  Child& root = tree.root();
  while (root.dirty && media_.writable()) {
    if (!root.dirty->is_leaf()) co_await write_children(*root.dirty);
    if (!media_.writable()) break;
    // The root is cut like any other page, under a parent that stays only if it is needed.
    if (root.dirty->children.size() != 1) {
      VARVE_ASSERT(!root.dirty->keys.empty());
      auto above =
          std::make_shared<Page>(Page{.level = static_cast<std::uint8_t>(root.dirty->level + 1),
                                      .keys = {root.dirty->keys.front()},
                                      .children = {root}});
      repack(*above, 0, 1);
      root.dirty = std::move(above);
    }
    if (root.dirty->children.size() == 1) root = Child(root.dirty->children.front());
  }
  submit_run();
  co_await writes_.join();
  tree.end_writing();
  VARVE_CO_TRY(media_.writable());
  co_return std::exchange(counts_, {});
}

}  // namespace varve
