#include "store/epoch/inheritance.h"

#include "store/index/overlay.h"

namespace varve {
namespace {

bool inherits(const Extent& extent) { return extent.kind == Extent::Kind::inherit; }
bool is_of_base(const Extent& extent) { return extent.birth == Epoch{}; }

Extents whole_window(const Window& window, Epoch birth) {
  return {{.range = range_of(window.id()), .birth = birth, .kind = Extent::Kind::inherit}};
}

/// Where any version of the window is of that sort.
Extents ranges_of_versions(Window& window, bool (*is_wanted)(const Extent&)) {
  std::ignore = window.head();
  window.open_history_after(Epoch{});
  Extents ranges;
  for (const auto& [death, versions] : window.rows()) {
    Extents wanted;
    std::ranges::copy_if(versions.current, std::back_inserter(wanted), is_wanted);
    if (!wanted.empty()) ranges = overlay(ranges, wanted);
  }
  return ranges;
}

/// Over the rows that are open, with the gaps of the head.
std::uint64_t inherited_bytes(Window& window, Extents Window::Versions::* which) {
  std::uint64_t bytes = 0;
  for (const auto& [death, versions] : window.rows()) {
    if (death == kForever) bytes += kWindowBytes;
    for (const Extent& extent : versions.*which) {
      if (death == kForever) bytes -= extent.range.length;
      if (inherits(extent)) bytes += extent.range.length;
    }
  }
  return bytes;
}

/// Prunes one window of one volume.
class Pruner {
 public:
  Pruner(Transaction& transaction, const Volume& volume, Window& window)
      : transaction_(transaction), volume_(volume), window_(window) {}

  /// For a clone whose changes the transaction cannot see yet.
  void know(const Volume& clone, Window& window) {
    inherited_[clone.id] = inherited_ranges(window, clone);
  }

  void run() {
    for (auto& [death, versions] : window_.rows()) {
      if (death == kForever) continue;
      Extents holes;
      for (const Extent& version : versions.current) {
        for (const Extent& part : unreadable_parts(version, death)) {
          holes.push_back({.range = part.range, .birth = version.birth});
        }
      }
      if (!holes.empty()) versions.current = overlay(versions.current, holes);
    }
  }

 private:
  [[nodiscard]] bool is_only_for_clones(Epoch birth, Epoch death) const {
    if (birth == Epoch{} && volume_.may_return_to_start()) return false;
    const Shard& shard = *volume_.shard;
    for (auto it = shard.snapshots.lower_bound(std::max(birth, volume_.created));
         it != shard.snapshots.end() && it->first < std::min(death, volume_.removed); ++it) {
      if (!shard.is_only_for_clones(it->first)) return false;
    }
    return true;
  }

  const Extents& inherited_by(const Volume& clone) {
    const auto [known, is_new] = inherited_.try_emplace(clone.id);
    if (is_new) {
      Window window(transaction_, owner_of(clone.id), window_.id());
      known->second = inherited_ranges(window, clone);
    }
    return known->second;
  }

  Extents unreadable_parts(const Extent& version, Epoch death) {
    const bool holds_anything = version.is_data() || (inherits(version) && volume_.origin);
    if (!holds_anything || !is_only_for_clones(version.birth, death)) return {};
    Extents parts{version};
    for (const Volume* clone : volume_.clones) {
      const Epoch epoch = clone->origin.value().epoch;
      if (epoch < version.birth || epoch >= death) continue;
      parts = masked(parts, inherited_by(*clone), false);
      if (parts.empty()) break;
    }
    return parts;
  }

  Transaction& transaction_;
  const Volume& volume_;
  Window& window_;
  std::map<VolumeId, Extents> inherited_;
};

void prune_origins(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                   Window& window) {
  const Volume* origin = catalog.origin_of(volume);
  if (origin == nullptr) return;
  const Epoch epoch = volume.origin.value().epoch;
  if (!origin->shard->is_only_for_clones(epoch)) return;
  const bool inherits_less = inherited_bytes(window, &Window::Versions::current) <
                             inherited_bytes(window, &Window::Versions::stored);
  if (!inherits_less && !volume.split) return;
  Window above(transaction, owner_of(origin->id), window.id());
  above.open_history_after(epoch);
  Pruner pruner(transaction, *origin, above);
  pruner.know(volume, window);
  pruner.run();
  prune_origins(transaction, catalog, *origin, above);
  above.save();
}

}  // namespace

Extents inherited_ranges(Window& window, const Volume& clone) {
  const Extents all = whole_window(window, Epoch{});
  if (clone.may_return_to_start()) {
    return clone.has_base ? masked(all, ranges_of_versions(window, is_of_base), false) : all;
  }
  const Extents gaps = masked(all, window.head(), false);
  return overlay(gaps, ranges_of_versions(window, inherits));
}

void take_copies(Window& window, const Volume& clone, const Extents& copies) {
  VARVE_ASSERT(!clone.has_step_back());
  const bool makes_base = clone.may_return_to_start();
  VARVE_ASSERT(!makes_base || clone.has_base);
  const auto born_in = [](Extent copy, Epoch birth) {
    copy.birth = birth;
    // Window::save() finds out which of them really share.
    copy.shared = copy.is_data();
    return copy;
  };
  window.head() = overlay(whole_window(window, clone.created), window.head());
  window.open_history_after(Epoch{});
  for (auto& [death, versions] : window.rows()) {
    Extents taken;
    for_each_stretch(
        versions.current, copies, [&](Range range, const Extent* old, const Extent* copy) {
          if (old == nullptr || copy == nullptr || !inherits(*old)) return;
          const bool is_first = makes_base && old->birth == clone.created;
          append_joined(taken, born_in(copy->slice(range), is_first ? Epoch{} : old->birth));
        });
    if (!taken.empty()) versions.current = overlay(versions.current, taken);
  }
  std::erase_if(window.head(), [&](const Extent& extent) {
    return inherits(extent) && extent.birth == clone.created;
  });
  if (!makes_base) return;
  // What the clone has overwritten so far left no version, yet an abort must find one.
  Extents overwritten = masked(copies, ranges_of_versions(window, is_of_base), false);
  for (Extent& copy : overwritten) copy = born_in(copy, Epoch{});
  window.row(clone.created) = overlay(window.row(clone.created), overwritten);
}

void prune_and_save(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                    Window& window) {
  if (!volume.shard->released.empty()) Pruner(transaction, volume, window).run();
  prune_origins(transaction, catalog, volume, window);
  window.save();
}

}  // namespace varve
