#include "store/epoch/extent_mapper.h"

#include <ranges>

#include "store/api/limits.h"
#include "store/index/overlay.h"

namespace varve {
namespace {

constexpr std::size_t kMaxWindowsPerLook = 256;
constexpr std::size_t kChangedWindowsKept = 1024;

/// Collects runs in order, and closes at the first that there is no room for.
class RunCollector {
 public:
  RunCollector(Range range, std::size_t max_runs)
      : max_runs_(std::max<std::size_t>(max_runs, 1)), list_{.end = range.end()} {}

  [[nodiscard]] bool is_full() const { return is_full_; }
  [[nodiscard]] RunList take() { return std::move(list_); }

  void add(const Run& run) {
    if (is_full_ || run.range.length == 0) return;
    std::vector<Run>& runs = list_.runs;
    if (!runs.empty() && runs.back().zero == run.zero &&
        runs.back().range.end() == run.range.offset) {
      runs.back().range.length += run.range.length;
    } else if (runs.size() < max_runs_) {
      runs.push_back(run);
    } else {
      is_full_ = true;
      list_.end = run.range.offset;
    }
  }

 private:
  std::size_t max_runs_;
  RunList list_;
  bool is_full_ = false;
};

/// Appends the blocks of a window that differ, cut to `bounds`.
void compare_window(Resolver& resolver, View before, View after, WindowId window, Range bounds,
                    std::vector<Run>& runs) {
  Extents old_data;
  Extents new_data;
  // Past its end, a clone that has shrunk may still map its origin's data.
  const auto resolve = [&](View view, Extents& data) {
    const Range range = intersection(range_of(window), {0, view.volume->size_at(view.epoch)});
    if (range.length > 0) resolver.resolve(view, range, data);
  };
  resolve(before, old_data);
  resolve(after, new_data);
  enum Mark : std::uint8_t { differs = 1, has_data = 2 };
  std::array<std::uint8_t, kWindowBytes / kDiffBlockBytes> blocks{};
  const std::uint64_t start = range_of(window).offset;
  for_each_stretch(old_data, new_data, [&](Range range, const Extent* was, const Extent* is) {
    const int marks = (maps_alike(was, is) ? 0 : differs) | (is != nullptr ? has_data : 0);
    for (std::uint64_t block = (range.offset - start) / kDiffBlockBytes;
         start + (block * kDiffBlockBytes) < range.end(); ++block) {
      blocks.at(block) |= static_cast<std::uint8_t>(marks);
    }
  });
  for (std::size_t block = 0; block < blocks.size(); ++block) {
    if ((blocks.at(block) & differs) == 0) continue;
    const Range range{start + (block * kDiffBlockBytes), kDiffBlockBytes};
    runs.push_back({intersection(range, bounds), (blocks.at(block) & has_data) == 0});
  }
}

/// Adds a window, and narrows what the list covers when it has grown too long.
void add_window(ChangedWindows& changed, WindowId window, std::size_t most) {
  if (window >= changed.covered.end) return;
  changed.windows.insert(window);
  if (changed.windows.size() <= most) return;
  changed.covered.end = changed.windows.extract(std::prev(changed.windows.end())).value();
}

/// Adds the windows that a layer touches. A zeroing counts only where `older` may have data.
void add_layer(Resolver& resolver, const Layer& layer, View older, ChangedWindows& changed,
               std::size_t most) {
  const auto add_each = [&](WindowRange windows, const auto& find_next) {
    while (true) {
      windows = {std::max(windows.first, changed.covered.first),
                 std::min(windows.end, changed.covered.end)};
      const WindowId found = windows.first < windows.end ? find_next(windows) : windows.end;
      if (found >= windows.end) return;
      add_window(changed, found, most);
      windows.first = next(found);
    }
  };
  const auto mapped = [&](WindowRange windows) { return resolver.next_mapped(older, windows); };
  for (const ExtentTable* table : {&layer.recent, &layer.frozen}) {
    table->visit(between(range_of(changed.covered.first).offset, kMaxVolumeBytes),
                 [&](const Extent& extent) {
                   if (extent.is_data()) add_window(changed, window_at(extent.range.offset), most);
                   if (!extent.is_data()) add_each(windows_of(extent.range), mapped);
                   return window_at(extent.range.offset) < changed.covered.end;
                 });
  }
  if (!layer.has_rows) return;
  add_each(changed.covered,
           [&](WindowRange windows) { return resolver.next_row(layer.id, windows); });
  for (auto zeroed = resolver.next_zeroed(layer.id, changed.covered.first);
       zeroed && zeroed->first < changed.covered.end;
       zeroed = resolver.next_zeroed(layer.id, zeroed->end)) {
    add_each(*zeroed, mapped);
  }
}

/// Adds the windows of a few deaths in [first, last], and returns the first death left.
Epoch add_dead(Transaction& transaction, OwnerId owner, Epoch first, Epoch last,
               ChangedWindows& changed, std::size_t most) {
  for (std::size_t deaths = 0; deaths < kMaxWindowsPerLook && first <= last; ++deaths) {
    const std::optional<Key> mark =
        transaction.first_key(rows_of(IndexTable::dead, owner, raw(first), raw(last)));
    if (!mark) return next(last);
    const Epoch death{mark->major};
    const KeyRange range{dead_key(owner, death, changed.covered.first),
                         dead_key(owner, death, changed.covered.end)};
    for (const Key& key : transaction.keys(range, most + 1)) {
      add_window(changed, WindowId{key.minor}, most);
    }
    first = next(death);
  }
  return first;
}

}  // namespace

Task<Result<>> ExtentMapper::with_view(std::function<void(Transaction&, View)> attempt) {
  Result<View> view;
  const auto guarded = [&](Transaction& transaction) {
    view = view_();
    if (view) attempt(transaction, *view);
  };
  VARVE_CO_TRY(co_await index_.run(guarded));
  VARVE_CO_TRY(view);
  co_return Result<>();
}

Task<Result<RunList>> ExtentMapper::allocation(Range range, std::size_t max_runs) {
  RunCollector runs(range, max_runs);
  std::uint64_t answered = range.offset;
  WindowRange rest = windows_of(range);
  for (std::size_t batch = 2; rest.first < rest.end && !runs.is_full();) {
    Extents data;
    WindowId reached{};
    const std::function look = [&](Transaction& transaction, View view) {
      Resolver resolver(transaction, catalog_);
      data.clear();
      reached = rest.first;
      for (std::size_t i = 0; i < batch && reached < rest.end; ++i) {
        reached = resolver.next_mapped(view, {reached, rest.end});
        if (reached == rest.end) break;
        resolver.resolve(view, intersection(range_of(reached), range), data);
        reached = next(reached);
      }
    };
    VARVE_CO_TRY(co_await with_view(look));
    for (const Extent& extent : data) {
      runs.add({between(answered, extent.range.offset), true});
      runs.add({extent.range, false});
      answered = extent.range.end();
    }
    const std::uint64_t end = std::min(range_of(reached).offset, range.end());
    runs.add({between(answered, end), true});
    answered = end;
    rest.first = reached;
    if (batch == kMaxWindowsPerLook) co_await executor_.yield();
    batch = std::min(batch * 2, kMaxWindowsPerLook);
  }
  co_return runs.take();
}

Task<Result<RunList>> ExtentMapper::own_runs(Range range, std::size_t max_runs) {
  RunCollector runs(range, max_runs);
  for (WindowRange rest = windows_of(range); rest.first < rest.end && !runs.is_full();) {
    Extents own;
    WindowId reached{};
    const std::function look = [&](Transaction& transaction, View view) {
      Resolver resolver(transaction, catalog_);
      const VolumeId origin = view.volume->origin.value_or(Origin{}).volume;
      // A zeroing that has not reached the volume's rows can cover any window of the origin.
      const bool has_steps =
          !view.volume->steps.empty() && view.volume->steps.front()->epoch <= view.epoch;
      own.clear();
      reached = rest.first;
      for (std::size_t i = 0; i < kMaxWindowsPerLook && reached < rest.end; ++i) {
        reached = has_steps ? resolver.next_mapped(view, {reached, rest.end})
                            : resolver.next_row(owner_of(view.volume->id), {reached, rest.end});
        if (reached == rest.end) break;
        std::ranges::copy(resolver.resolve_above(view, reached, origin), std::back_inserter(own));
        reached = next(reached);
      }
    };
    VARVE_CO_TRY(co_await with_view(look));
    for (const Extent& extent : own)
      runs.add({intersection(extent.range, range), !extent.is_data()});
    rest.first = reached;
    co_await executor_.yield();
  }
  co_return runs.take();
}

Task<Result<ChangedWindows>> ExtentMapper::find_changed(Epoch since, WindowRange windows,
                                                        std::size_t most) {
  // Layers come first: background work moves changes from them to the dead table, never back.
  ChangedWindows changed;
  OwnerId owner{};
  Epoch first_death{};
  Epoch last_death{};
  const std::function in_steps = [&](Transaction& transaction, View view) {
    Resolver resolver(transaction, catalog_);
    const View older{view.volume, std::min(since, view.epoch)};
    owner = owner_of(view.volume->id);
    changed = {.covered = windows};
    last_death = std::max(since, view.epoch);
    Epoch from = older.epoch;
    for (const std::shared_ptr<Step>& step : view.volume->steps | std::views::reverse) {
      if (step->epoch <= from || step->epoch > last_death) continue;
      if (step->kind == Step::Kind::revert) from = std::min(from, step->target);
      add_layer(resolver, step->layer, older, changed, most);
    }
    first_death = next(from);
  };
  VARVE_CO_TRY(co_await with_view(in_steps));

  while (first_death <= last_death) {
    ChangedWindows more;
    Epoch reached{};
    const auto in_rows = [&](Transaction& transaction) {
      more = changed;
      reached = add_dead(transaction, owner, first_death, last_death, more, most);
    };
    VARVE_CO_TRY(co_await index_.run(in_rows));
    changed = std::move(more);
    first_death = reached;
    co_await executor_.yield();
  }
  co_return changed;
}

Task<Result<RunList>> ExtentMapper::changes(Epoch since, Range range, std::size_t max_runs,
                                            ChangedWindows& known) {
  RunCollector runs(range, max_runs);
  WindowRange rest = windows_of(range);
  for (std::size_t batch = 2; rest.first < rest.end && !runs.is_full();) {
    const Result<View> now = view_();
    if (!now) co_return failure_of(now);
    const bool can_change = now->epoch >= now->volume->shard->staging;
    const std::tuple stamp(since, now->epoch, can_change ? now->volume->revision : 0);
    if (known.stamp != stamp || rest.first < known.covered.first ||
        rest.first >= known.covered.end) {
      const WindowRange onward{rest.first, kEndWindow};
      Result<ChangedWindows> found = co_await find_changed(since, onward, kChangedWindowsKept);
      if (!found) co_return failure_of(found);
      known = std::move(*found);
      known.stamp = stamp;
    }

    std::vector<WindowId> windows;
    WindowId reached = std::min(known.covered.end, rest.end);
    for (auto it = known.windows.lower_bound(rest.first);
         it != known.windows.end() && *it < reached; ++it) {
      if (windows.size() == batch) reached = *it;
      if (windows.size() < batch) windows.push_back(*it);
    }
    std::vector<Run> blocks;
    const std::function compare = [&](Transaction& transaction, View view) {
      Resolver resolver(transaction, catalog_);
      blocks.clear();
      for (const WindowId window : windows) {
        compare_window(resolver, {view.volume, since}, view, window, range, blocks);
      }
    };
    VARVE_CO_TRY(co_await with_view(compare));
    for (const Run& block : blocks) runs.add(block);
    rest.first = reached;
    if (batch == kMaxWindowsPerLook) co_await executor_.yield();
    batch = std::min(batch * 2, kMaxWindowsPerLook);
  }
  co_return runs.take();
}

}  // namespace varve
