#include "store/index/index.h"

namespace varve {
namespace {

/// What a changed leaf of extents takes in memory, with its keys unpacked and room to grow.
constexpr std::size_t kLeafMemoryBytes = 3 * kPageBytes / 2;
constexpr std::size_t kMinFlushPages = 8;
constexpr std::size_t kMaxLoadsInFlight = 64;
/// A turn of the loop takes in many requests, so background work needs a good share to keep up.
constexpr std::uint64_t kChangesPerTurn = 4;

/// A scan would find a row of another shape again and again, since nothing else can address it.
bool fits_its_table(const Key& key) {
  const auto is_window = [](std::uint64_t field) { return field <= raw(kEndWindow); };
  const auto is_death = [](std::uint64_t field) { return field > 0 && field <= raw(kMaxEpoch); };
  switch (table_in(key)) {
    case IndexTable::head:
    case IndexTable::zeroed:
      return is_window(key.major) && key.minor == 0;
    case IndexTable::history:
      return is_window(key.major) && is_death(key.minor);
    case IndexTable::dead:
      return is_death(key.major) && is_window(key.minor);
    default:
      return true;
  }
}

}  // namespace

Index::Index(Executor& executor, Media& media, Verifier& verifier, Segments& segments, PageRef root,
             std::size_t memory_bytes)
    : executor_(executor),
      verifier_(verifier),
      segments_(segments),
      max_memory_bytes_(memory_bytes),
      cache_(memory_bytes),
      tree_(cache_, segments, root),
      writer_(executor, media, segments, cache_) {}

Task<Result<std::shared_ptr<Page>>> Index::read_page(PageRef ref) {
  const Result<Blob> block = co_await verifier_.read(stored_at(ref));
  if (!block) co_return failure_of(block);
  std::optional<Page> page = decode_page(*block);
  if (!page || (page->is_leaf() && !std::ranges::all_of(page->keys, fits_its_table))) {
    co_return fail(Errc::corrupt, "the index page at byte {} of the store is malformed",
                   raw(ref.address));
  }
  co_return std::make_shared<Page>(std::move(*page));
}

Task<Result<>> Index::load_one(MissingPage wanted, Pins& pins) {
  std::shared_ptr<Page> page = cache_.find(wanted.ref);
  if (!page) {
    const std::pair id(wanted.ref.address, wanted.ref.checksum);
    const auto [slot, is_first] = loads_.try_emplace(id);
    if (is_first) slot->second = std::make_shared<Load>(executor_);
    const std::shared_ptr<Load> load = slot->second;
    if (is_first) {
      Result<std::shared_ptr<Page>> read = co_await read_page(wanted.ref);
      if (read) cache_.insert(wanted.ref, *read);
      load->outcome = std::move(read);
      loads_.erase(id);
      load->ended.notify_all();
    }
    while (!load->outcome) co_await load->ended.wait();
    if (!*load->outcome) co_return failure_of(*load->outcome);
    // It may have been changed since, and then the next attempt finds it in the tree.
    page = cache_.find(wanted.ref);
  }
  if (page && wanted.level && page->level != *wanted.level) {
    co_return fail(Errc::corrupt,
                   "the index page at byte {} of the store is at the wrong level of the tree",
                   raw(wanted.ref.address));
  }
  pins.push_back(std::move(page));
  co_return Result<>();
}

Task<Result<>> Index::load(std::vector<MissingPage> missing, Pins& pins) {
  const Segments::ReadGuard guard(segments_);
  // Only the first page is surely needed. If another is too and is damaged, it comes first later.
  const MissingPage first = missing.front();
  const auto address = [](const MissingPage& page) { return page.ref.address; };
  std::erase_if(missing, [&](const MissingPage& page) { return page.ref == first.ref; });
  std::ranges::sort(missing, {}, address);
  missing.erase(std::ranges::unique(missing, {}, address).begin(), missing.end());

  TaskGroup needed(executor_);
  TaskGroup likely(executor_);
  needed.spawn(load_one(first, pins));
  for (const MissingPage& page : missing) {
    co_await likely.wait_for_fewer_than(kMaxLoadsInFlight);
    likely.spawn(load_one(page, pins));
  }
  co_await needed.join();
  co_await likely.join();
  co_return needed.outcome();
}

Task<Result<>> Index::run(absl::FunctionRef<void(Transaction&)> attempt) {
  Pins pins;
  while (true) {
    Transaction transaction(tree_);
    attempt(transaction);
    Result<> outcome = transaction.finish(segments_);
    if (transaction.is_complete()) {
      if (outcome && on_ledger_change) {
        for (const LedgerChange& change : transaction.ledger_changes()) on_ledger_change(change);
      }
      co_return outcome;
    }
    VARVE_CO_TRY(co_await load(std::move(transaction.missing()), pins));
  }
}

Task<Result<>> Index::for_each_row(KeyRange range, std::function<Result<>(const Row&)> visit) {
  constexpr std::size_t kRowsPerStep = 1024;
  std::vector<Row> rows;
  const auto fetch = [&](Transaction& transaction) {
    rows = transaction.rows(range, kRowsPerStep);
  };
  while (true) {
    VARVE_CO_TRY(co_await run(fetch));
    for (const Row& row : rows) VARVE_CO_TRY(visit(row));
    if (rows.size() < kRowsPerStep) co_return Result<>();
    range.first = after(rows.back().key);
    co_await executor_.yield();
  }
}

Task<Result<>> Index::prefetch(std::span<const Key> keys) {
  const auto look = [&](Transaction& transaction) {
    for (const Key& key : keys) std::ignore = transaction.first_key({key, key});
  };
  co_return co_await run(look);
}

Task<Result<>> Index::relocate(DeviceOffset address, const Page& contents) {
  const auto touch = [&](Transaction& transaction) {
    tree_.touch(address, contents, transaction.missing());
  };
  co_return co_await run(touch);
}

std::size_t Index::prefetch_rows() const {
  return std::clamp(max_memory_bytes_ / 16 / kLeafMemoryBytes, 4UL, 512UL);
}

bool Index::fits_in_memory() const {
  const std::uint64_t stored_bytes = segments_.live_bytes(Segment::Kind::pages) + dirty_bytes();
  return stored_bytes / (2 * kPageBytes) * kLeafMemoryBytes < max_dirty_memory_bytes();
}

Task<Result<std::vector<PageCount>>> Index::flush() {
  cache_.set_max_bytes(max_memory_bytes_);
  return writer_.write(tree_);
}

Task<Result<>> Index::throttle() {
  const std::size_t dirty = std::min(tree_.dirty_memory_bytes(), max_dirty_memory_bytes());
  cache_.set_max_bytes(max_memory_bytes_ - dirty);
  if (dirty == max_dirty_memory_bytes() && tree_.dirty_pages() >= kMinFlushPages) {
    VARVE_CO_TRY(co_await flush());
  }
  if (++throttle_calls_ % kChangesPerTurn == 0) co_await executor_.yield();
  if (pace) co_await pace();
  co_return Result<>();
}

}  // namespace varve
