// Writes a tree's changed pages, children before parents, each to both halves of a segment.
//
// Runs of changed neighbours are cut afresh into full pages, which is how pages split and merge.
// The tree can be read meanwhile, but not changed.
#pragma once

#include "iouring/task_group.h"
#include "store/index/tree.h"
#include "store/media/media.h"

namespace varve {

class TreeWriter {
 public:
  TreeWriter(Executor& executor, Media& media, Segments& segments, PageCache& cache)
      : executor_(executor), media_(media), segments_(segments), cache_(cache), writes_(executor) {}

  /// For recovery: goes on in the segment that the checkpoint left unfinished.
  void resume(DeviceOffset next_page);

  /// Returns once the pages are written, but not synced, with how many went to each segment.
  Task<Result<std::vector<PageCount>>> write(Tree& tree);

  [[nodiscard]] DeviceOffset next_page() const { return next_page_; }
  [[nodiscard]] std::uint64_t room_in_segment() const;

 private:
  Task<> write_children(Page& parent);
  /// Replaces the changed children [begin, end) by stored pages, and returns how many.
  std::size_t repack(Page& parent, std::size_t begin, std::size_t end);
  PageRef store(std::shared_ptr<Page> page);
  void submit_run();
  Task<> write_run(DeviceOffset at, Buffer buffer, std::vector<std::shared_ptr<Page>> pages);

  Executor& executor_;
  Media& media_;
  Segments& segments_;
  PageCache& cache_;
  DeviceOffset next_page_{};
  /// Pages that follow each other on the device. Holding them keeps them in the cache.
  Buffer run_;
  std::vector<std::shared_ptr<Page>> run_pages_;
  /// After a failed write these exist only in memory.
  std::vector<std::shared_ptr<Page>> unwritten_;
  std::vector<PageCount> counts_;
  TaskGroup writes_;
};

}  // namespace varve
