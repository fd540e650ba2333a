#include "store/epoch/versions.h"

#include "store/index/overlay.h"

namespace varve {
namespace {

bool reads_as_gap(const Volume& volume, const Extent& extent) {
  return extent.kind == Extent::Kind::inherit || (!extent.is_data() && !volume.origin);
}

/// A hole needs an extent only to tell older snapshots to look in the history.
void drop_needless_holes(Extents& head, const Volume& volume) {
  std::erase_if(head, [&](const Extent& extent) {
    return reads_as_gap(volume, extent) && !volume.is_pinned(Epoch{}, extent.birth);
  });
}

}  // namespace

void write_versions(Window& window, const Volume& volume, Epoch epoch, const Extents& written) {
  Extents head;
  Extents dying;
  head.reserve(window.head().size() + written.size() + 1);
  for_each_stretch(
      window.head(), written, [&](Range range, const Extent* old, const Extent* added) {
        const Extent current =
            old != nullptr
                ? old->slice(range)
                : Extent{.range = range, .birth = volume.created, .kind = Extent::Kind::inherit};
        const bool changes_nothing =
            added == nullptr || (!added->is_data() && added->kind == current.kind) ||
            (reads_as_gap(volume, *added) && reads_as_gap(volume, current));
        if (changes_nothing) {
          if (old != nullptr) append_joined(head, current);
          return;
        }
        append_joined(head, added->slice(range));
        if (volume.is_pinned(current.birth, epoch)) append_joined(dying, current);
      });
  drop_needless_holes(head, volume);
  window.head() = std::move(head);
  if (!dying.empty()) window.row(epoch) = overlay(window.row(epoch), dying);
}

void undo_versions(Window& window, const Volume& volume, Epoch target) {
  const auto is_undone = [&](const Extent& extent) { return extent.birth > target; };
  Extents head = window.head();
  std::erase_if(head, is_undone);
  window.open_history_after(target);
  for (auto& [death, versions] : window.rows()) {
    if (death == kForever) continue;
    std::erase_if(versions.current, is_undone);
    if (!versions.current.empty()) head = overlay(head, std::exchange(versions.current, {}));
  }
  drop_needless_holes(head, volume);
  window.head() = std::move(head);
}

void revert_versions(Window& window, const Volume& volume, const Step& step,
                     const Extents& wanted) {
  Extents written;
  for_each_stretch(window.head(), wanted, [&](Range range, const Extent* now, const Extent* then) {
    if (now == nullptr || then == nullptr) return;
    if (now->birth <= step.target || now->birth >= step.epoch) return;
    Extent copy = then->slice(range);
    copy.birth = step.epoch;
    copy.shared = copy.is_data();
    append_joined(written, copy);
  });
  write_versions(window, volume, step.epoch, written);
}

void sweep_versions(Window& window, const Volume& volume, Epoch death) {
  std::erase_if(window.row(death),
                [&](const Extent& extent) { return !volume.is_pinned(extent.birth, death); });
}

}  // namespace varve
