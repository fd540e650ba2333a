// What one epoch of one volume shows: its steps, newest first, over its rows, over its origin.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/transaction.h"

namespace varve {

struct View {
  const Volume* volume = nullptr;
  Epoch epoch{};
};

/// The windows [first, end).
struct WindowRange {
  WindowId first{};
  WindowId end{};
};

[[nodiscard]] constexpr WindowRange windows_of(Range range) {
  return {window_at(range.offset), window_from(range.end())};
}

class Resolver {
 public:
  Resolver(Transaction& transaction, const Catalog& catalog)
      : transaction_(transaction), catalog_(catalog) {}

  /// Appends the data extents of `range`, which lies in one window, in order. Their births mean
  /// nothing.
  void resolve(View view, Range range, Extents& data);
  /// The same for a whole window, with zeroes too, but leaving out what comes from `floor` and its
  /// origins. That may be no volume.
  [[nodiscard]] Extents resolve_above(View view, WindowId window, VolumeId floor);
  /// Tiles a window as the volume's own rows have it at the view's epoch.
  [[nodiscard]] Extents versions_at(View view, WindowId window);

  [[nodiscard]] View origin_of(const Volume& volume) const;

  /// The first of `windows` that may hold data in the view; their end if none does.
  [[nodiscard]] WindowId next_mapped(View view, WindowRange windows);
  /// The same for what lies beneath the volume's steps: its rows and its origin.
  [[nodiscard]] WindowId next_mapped_beneath(const Volume& volume, WindowRange windows);
  /// The first of `windows` for which the owner has a head row; their end if there is none.
  [[nodiscard]] WindowId next_row(OwnerId owner, WindowRange windows);
  /// The layer's first long zeroing that ends after `from`.
  [[nodiscard]] std::optional<WindowRange> next_zeroed(OwnerId layer, WindowId from);

 private:
  class Gaps;

  void fill_from_layer(const Layer& layer, Gaps& gaps);
  void fill_from_rows(View view, Gaps& gaps);
  void fill_from_versions(View view, Extent never_written, Gaps& gaps);
  /// Returns the epoch at which the rows beneath the steps are to be read.
  Epoch fill_from_steps(View view, Gaps& gaps);
  void fill_from_volumes(View view, VolumeId floor, Gaps& gaps);

  Transaction& transaction_;
  const Catalog& catalog_;
};

}  // namespace varve
