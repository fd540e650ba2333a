#include "store/epoch/merge.h"

#include "store/epoch/inheritance.h"
#include "store/epoch/versions.h"
#include "store/index/overlay.h"

namespace varve {
namespace {

/// The whole windows that a zeroing covers from `window` on, if it covers that one.
std::optional<WindowRange> whole_windows(const Extent& extent, WindowId window) {
  const WindowId end = window_at(extent.range.end());
  if (extent.is_data() || extent.range.offset > range_of(window).offset || end <= window) return {};
  return WindowRange{window, end};
}

void write_window(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                  Epoch epoch, WindowId id, const Extents& written) {
  Window window(transaction, owner_of(volume.id), id);
  write_versions(window, volume, epoch, written);
  prune_and_save(transaction, catalog, volume, window);
}

/// Zeroes the first few of `windows` that hold anything, and returns the first one left.
WindowId zero_windows(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                      Epoch epoch, WindowRange windows, std::size_t& budget) {
  Resolver resolver(transaction, catalog);
  while (budget > 0) {
    --budget;
    const WindowId id = resolver.next_mapped_beneath(volume, windows);
    if (id == windows.end) return id;
    write_window(transaction, catalog, volume, epoch, id,
                 {{.range = range_of(id), .birth = epoch}});
    windows.first = next(id);
  }
  return windows.first;
}

void put_zeroed(Transaction& transaction, OwnerId layer, WindowRange zeroed) {
  Blob row;
  if (zeroed.first < zeroed.end) Encoder(row).varint(zeroed.first);
  transaction.put(key_in(IndexTable::zeroed, layer, raw(zeroed.end)), std::move(row));
}

/// Adds a long zeroing to a layer, joined with the ones that it touches.
void add_zeroed(Transaction& transaction, Resolver& resolver, OwnerId layer, WindowRange added) {
  WindowRange joined = added;
  WindowId from{std::max<std::uint64_t>(raw(added.first), 1) - 1};
  for (auto old = resolver.next_zeroed(layer, from); old && old->first <= added.end;
       old = resolver.next_zeroed(layer, old->end)) {
    joined = {std::min(joined.first, old->first), std::max(joined.end, old->end)};
    if (old->end < added.end) put_zeroed(transaction, layer, {old->end, old->end});
    if (old->end >= added.end) break;
  }
  put_zeroed(transaction, layer, joined);
}

}  // namespace

std::optional<std::uint64_t> merge_frozen(Transaction& transaction, const Catalog& catalog,
                                          const Volume& volume, const Step& step,
                                          std::uint64_t offset) {
  for (std::size_t budget = kWindowsPerTransaction; budget > 0;) {
    const Extent* extent = step.layer.frozen.first_from(offset);
    if (extent == nullptr) return std::nullopt;
    WindowId id = window_at(std::max(offset, extent->range.offset));
    if (const std::optional<WindowRange> zeroed = whole_windows(*extent, id)) {
      id = zero_windows(transaction, catalog, volume, step.epoch, *zeroed, budget);
    } else {
      write_window(transaction, catalog, volume, step.epoch, id,
                   step.layer.frozen.slice(range_of(id)));
      id = next(id);
      --budget;
    }
    offset = range_of(id).offset;
  }
  return offset;
}

std::optional<std::uint64_t> spill_frozen(Transaction& transaction, const Catalog& catalog,
                                          const Layer& layer, std::uint64_t offset) {
  Resolver resolver(transaction, catalog);
  for (std::size_t budget = kWindowsPerTransaction; budget > 0; --budget) {
    const Extent* extent = layer.frozen.first_from(offset);
    if (extent == nullptr) return std::nullopt;
    WindowId id = window_at(std::max(offset, extent->range.offset));
    const std::optional<WindowRange> zeroed = whole_windows(*extent, id);
    // A long zeroing lies beneath the layer's rows, so the rows that it covers must go.
    if (zeroed) id = resolver.next_row(layer.id, *zeroed);
    if (!zeroed || id < zeroed->end) {
      Window window(transaction, layer.id, id);
      window.head() = zeroed ? Extents() : overlay(window.head(), layer.frozen.slice(range_of(id)));
      window.save();
      id = next(id);
    }
    offset = range_of(id).offset;
    if (zeroed && id == zeroed->end) {
      add_zeroed(transaction, resolver, layer.id, {window_from(extent->range.offset), id});
      break;
    }
  }
  return offset;
}

bool flatten_rows(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                  const Step& step) {
  VARVE_ASSERT(step.kind == Step::Kind::write);
  Resolver resolver(transaction, catalog);
  const OwnerId layer = step.layer.id;
  if (std::optional<WindowRange> zeroed = resolver.next_zeroed(layer, WindowId{})) {
    std::size_t budget = kWindowsPerTransaction;
    zeroed->first = zero_windows(transaction, catalog, volume, step.epoch, *zeroed, budget);
    put_zeroed(transaction, layer, *zeroed);
    return false;
  }
  const auto keys = transaction.keys(rows_of(IndexTable::head, layer), kWindowsPerTransaction);
  for (const Key& key : keys) {
    Window source(transaction, layer, WindowId{key.major});
    write_window(transaction, catalog, volume, step.epoch, source.id(),
                 std::exchange(source.head(), {}));
    source.save();
  }
  return keys.size() < kWindowsPerTransaction;
}

}  // namespace varve
