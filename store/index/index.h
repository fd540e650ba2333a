// The paged index: runs transactions on the tree, loading the pages that they need.
//
// Invariant: any number of coroutines may read, but only one changes rows or flushes, never both.
#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/functional/function_ref.h>

#include "store/index/transaction.h"
#include "store/index/tree_writer.h"
#include "store/media/verifier.h"

namespace varve {

class Index {
 public:
  Index(Executor& executor, Media& media, Verifier& verifier, Segments& segments, PageRef root,
        std::size_t memory_bytes);

  /// Calls `attempt(Transaction&)` until one call is complete, and makes that call's changes.
  /// Returns without suspending again, so what the last call saw still holds.
  Task<Result<>> run(absl::FunctionRef<void(Transaction&)> attempt);

  /// Gives `visit(const Row&)` every row in `range`, a few at a time, until it returns an error.
  /// Other coroutines run between those steps.
  Task<Result<>> for_each_row(KeyRange range, std::function<Result<>(const Row&)> visit);

  /// Loads the pages of some rows side by side, which a later transaction would do one by one.
  Task<Result<>> prefetch(std::span<const Key> keys);
  /// How many rows' pages the cache can take at once without harm.
  [[nodiscard]] std::size_t prefetch_rows() const;

  /// Makes the page at `address` move at the next flush, if the tree still uses it.
  Task<Result<>> relocate(DeviceOffset address, const Page& contents);

  /// Writes the changed pages, and returns how many went to each segment.
  Task<Result<std::vector<PageCount>>> flush();
  /// Call between changes: flushes if the changed pages take too much memory, and now and then
  /// yields.
  Task<Result<>> throttle();

  [[nodiscard]] std::uint64_t memory_bytes() const {
    return cache_.bytes() + tree_.dirty_memory_bytes();
  }
  /// True if every page could be changed without a flush.
  [[nodiscard]] bool fits_in_memory() const;
  [[nodiscard]] bool is_dirty() const { return tree_.is_dirty(); }
  /// Roughly the space that a flush would take.
  [[nodiscard]] std::uint64_t dirty_bytes() const { return tree_.dirty_pages() * 2 * kPageBytes; }
  [[nodiscard]] PageRef root() {
    VARVE_ASSERT(!is_dirty());
    return tree_.root().stored;
  }
  [[nodiscard]] TreeWriter& writer() { return writer_; }

  /// If it is set, throttle() awaits it.
  std::function<Task<>()> pace;
  /// If it is set, it is told of each change in the instant when that is made.
  std::function<void(const LedgerChange&)> on_ledger_change;

 private:
  /// The pages that one run has loaded. They stay until it ends, so it always makes progress.
  using Pins = std::vector<std::shared_ptr<Page>>;

  /// One read of a page, shared by all who need it.
  struct Load {
    explicit Load(Executor& executor) : ended(executor) {}
    Signal ended;
    std::optional<Result<std::shared_ptr<Page>>> outcome;
  };

  [[nodiscard]] std::size_t max_dirty_memory_bytes() const { return max_memory_bytes_ * 2 / 3; }
  Task<Result<>> load(std::vector<MissingPage> missing, Pins& pins);
  Task<Result<>> load_one(MissingPage wanted, Pins& pins);
  Task<Result<std::shared_ptr<Page>>> read_page(PageRef ref);

  Executor& executor_;
  Verifier& verifier_;
  Segments& segments_;
  std::size_t max_memory_bytes_;
  std::uint64_t throttle_calls_ = 0;
  PageCache cache_;
  Tree tree_;
  TreeWriter writer_;
  absl::flat_hash_map<std::pair<DeviceOffset, Checksum>, std::shared_ptr<Load>> loads_;
};

}  // namespace varve
