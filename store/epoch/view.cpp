#include "store/epoch/view.h"

#include <absl/container/inlined_vector.h>

#include "store/index/overlay.h"

namespace varve {

/// The parts of a range in one window that nothing has answered for yet.
class Resolver::Gaps {
 public:
  Gaps(Range range, Extents& found) : range_(range), gaps_{range}, found_(found) {}

  [[nodiscard]] Range range() const { return range_; }
  [[nodiscard]] WindowId window() const { return window_at(range_.offset); }
  [[nodiscard]] bool empty() const { return gaps_.empty(); }
  [[nodiscard]] std::size_t found_count() const { return found_.size(); }

  void fill(const Extent& extent) {
    auto* gap = std::ranges::upper_bound(gaps_, extent.range.offset, {}, &Range::end);
    while (gap != gaps_.end() && gap->offset < extent.range.end()) {
      found_.push_back(extent.slice(*gap));
      const Range before = between(gap->offset, extent.range.offset);
      const Range after = between(extent.range.end(), gap->end());
      gap = gaps_.erase(gap);
      if (before.length > 0) gap = gaps_.insert(gap, before) + 1;
      if (after.length > 0) gap = gaps_.insert(gap, after);
    }
  }

  /// Opens up again what the extents from `first` on leave to an origin.
  void reopen_inherited(std::size_t first) {
    for (Extent& extent : std::span(found_).subspan(first)) {
      if (extent.kind == Extent::Kind::inherit) gaps_.push_back(extent.range);
    }
    std::ranges::sort(gaps_, {}, &Range::offset);
  }

 private:
  Range range_;
  absl::InlinedVector<Range, 8> gaps_;
  Extents& found_;
};

namespace {

std::uint64_t offset_of(const Extent& extent) { return extent.range.offset; }

/// Makes one extent of those that show one stretch of a chunk. Returns the new end.
Extents::iterator join_neighbours(Extents::iterator first, Extents::iterator end) {
  if (first == end) return end;
  for (auto it = std::next(first); it != end; ++it) {
    if (first->range.end() == it->range.offset && maps_alike(&*first, &*it)) {
      first->range.length += it->range.length;
    } else {
      *++first = *it;
    }
  }
  return std::next(first);
}

WindowId next_data_in(const ExtentTable& table, WindowRange windows) {
  const Range range = between(range_of(windows.first).offset, range_of(windows.end).offset);
  WindowId found = windows.end;
  table.visit(range, [&](const Extent& extent) {
    if (extent.is_data()) found = window_at(extent.range.offset);
    return !extent.is_data();
  });
  return found;
}

}  // namespace

View Resolver::origin_of(const Volume& volume) const {
  if (!volume.origin) return {};
  const Volume* origin = catalog_.find(volume.origin->volume);
  VARVE_ASSERT(origin != nullptr && origin->id < volume.id);
  return {origin, volume.origin->epoch};
}

void Resolver::fill_from_layer(const Layer& layer, Gaps& gaps) {
  const auto fill = [&](const Extent& extent) {
    gaps.fill(extent);
    return !gaps.empty();
  };
  layer.recent.visit(gaps.range(), fill);
  if (!gaps.empty()) layer.frozen.visit(gaps.range(), fill);
  if (gaps.empty() || !layer.has_rows) return;
  for (const Extent& extent :
       transaction_.get_extents(version_key(layer.id, gaps.window(), kForever))) {
    gaps.fill(extent);
  }
  if (gaps.empty()) return;
  const std::optional<WindowRange> zeroed = next_zeroed(layer.id, gaps.window());
  if (zeroed && zeroed->first <= gaps.window()) gaps.fill({.range = gaps.range()});
}

Epoch Resolver::fill_from_steps(View view, Gaps& gaps) {
  const auto& steps = view.volume->steps;
  for (auto it = steps.rbegin(); it != steps.rend() && !gaps.empty(); ++it) {
    const Step& step = **it;
    if (step.epoch > view.epoch) continue;
    if (step.kind == Step::Kind::write) {
      fill_from_layer(step.layer, gaps);
    } else {
      view.epoch = step.target;
    }
  }
  return view.epoch;
}

void Resolver::fill_from_rows(View view, Gaps& gaps) {
  const Volume& volume = *view.volume;
  const Extent never_written{
      .range = gaps.range(), .birth = volume.created, .kind = Extent::Kind::inherit};
  if (view.epoch < volume.created) {
    if (volume.has_base) fill_from_versions({&volume, Epoch{}}, never_written, gaps);
    gaps.fill(never_written);
  } else {
    fill_from_versions(view, never_written, gaps);
  }
}

void Resolver::fill_from_versions(View view, Extent never_written, Gaps& gaps) {
  const Volume& volume = *view.volume;
  const OwnerId owner = owner_of(volume.id);
  std::uint64_t position = gaps.range().offset;
  const auto fill_up_to = [&](std::uint64_t end) {
    never_written.range = between(position, end);
    if (never_written.range.length > 0) gaps.fill(never_written);
  };
  for (const Extent& extent :
       transaction_.get_extents(version_key(owner, gaps.window(), kForever))) {
    if (extent.range.end() <= position || extent.range.offset >= gaps.range().end()) continue;
    fill_up_to(extent.range.offset);
    if (extent.birth <= view.epoch) gaps.fill(extent);
    position = extent.range.end();
  }
  fill_up_to(gaps.range().end());

  // The versions of a byte follow each other without a break, so the first to die after the epoch
  // is the one that it shows, and the search ends as soon as every byte has been met.
  KeyRange later{version_key(owner, gaps.window(), next(view.epoch)),
                 version_key(owner, gaps.window(), kMaxEpoch)};
  for (std::size_t batch = 2; !gaps.empty(); batch *= 4) {
    const std::vector<Row> rows = transaction_.rows(later, batch);
    for (const Row& row : rows) {
      for (const Extent& extent : transaction_.extents_in(row.key, row.value)) {
        if (extent.birth <= view.epoch) gaps.fill(extent);
      }
      if (gaps.empty()) return;
    }
    if (rows.size() < batch) return;
    later.first = after(rows.back().key);
  }
}

void Resolver::fill_from_volumes(View view, VolumeId floor, Gaps& gaps) {
  for (; view.volume != nullptr && view.volume->id != floor && !gaps.empty();
       view = origin_of(*view.volume)) {
    view.epoch = fill_from_steps(view, gaps);
    if (gaps.empty()) break;
    const std::size_t from_rows = gaps.found_count();
    fill_from_rows(view, gaps);
    if (view.volume->origin) gaps.reopen_inherited(from_rows);
  }
}

Extents Resolver::resolve_above(View view, WindowId window, VolumeId floor) {
  Extents shown;
  Gaps gaps(range_of(window), shown);
  fill_from_volumes(view, floor, gaps);
  std::erase_if(shown, [](const Extent& extent) { return extent.kind == Extent::Kind::inherit; });
  std::ranges::sort(shown, {}, offset_of);
  return shown;
}

void Resolver::resolve(View view, Range range, Extents& data) {
  const std::size_t first = data.size();
  Gaps gaps(range, data);
  fill_from_volumes(view, VolumeId{}, gaps);
  const auto added = data.begin() + static_cast<std::ptrdiff_t>(first);
  const auto end = std::remove_if(added, data.end(), [](const Extent& e) { return !e.is_data(); });
  std::ranges::sort(added, end, {}, offset_of);
  data.erase(join_neighbours(added, end), data.end());
}

Extents Resolver::versions_at(View view, WindowId window) {
  Extents versions;
  Gaps gaps(range_of(window), versions);
  fill_from_rows(view, gaps);
  std::ranges::sort(versions, {}, offset_of);
  return versions;
}

WindowId Resolver::next_row(OwnerId owner, WindowRange windows) {
  if (windows.first >= windows.end) return windows.end;
  const std::optional<Key> key = transaction_.first_key(
      rows_of(IndexTable::head, owner, raw(windows.first), raw(windows.end) - 1));
  return key ? WindowId{key->major} : windows.end;
}

std::optional<WindowRange> Resolver::next_zeroed(OwnerId layer, WindowId from) {
  const std::vector<Row> rows =
      transaction_.rows(rows_of(IndexTable::zeroed, layer, raw(from) + 1), 1);
  if (rows.empty()) return std::nullopt;
  Decoder in(rows.front().value);
  const WindowRange zeroed{in.up_to(kEndWindow), WindowId{rows.front().key.major}};
  if (in.is_complete() && zeroed.first < zeroed.end && zeroed.end <= kEndWindow) return zeroed;
  transaction_.reject(rows.front().key);
  return std::nullopt;
}

WindowId Resolver::next_mapped_beneath(const Volume& volume, WindowRange windows) {
  // A window keeps a head row for as long as any snapshot has data in it.
  windows.end = next_row(owner_of(volume.id), windows);
  return volume.origin ? next_mapped(origin_of(volume), windows) : windows.end;
}

WindowId Resolver::next_mapped(View view, WindowRange windows) {
  windows.end = next_mapped_beneath(*view.volume, windows);
  for (const std::shared_ptr<Step>& step : view.volume->steps) {
    if (step->epoch > view.epoch || windows.first >= windows.end) break;
    windows.end = next_data_in(step->layer.recent, windows);
    windows.end = next_data_in(step->layer.frozen, windows);
    if (step->layer.has_rows) windows.end = next_row(step->layer.id, windows);
  }
  return windows.end;
}

}  // namespace varve
