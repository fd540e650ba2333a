#include "store/index/window.h"

namespace varve {
namespace {

auto place_in_chunk(const Extent& extent) { return std::pair(extent.chunk.address, extent.skip); }

/// Calls `visit(extent, sign)` for the extents that only `before` has, and those only `after` has.
template <typename Visit>
void for_each_change(const Extents& before, const Extents& after, Visit&& visit) {
  auto a = before.begin();
  auto b = after.begin();
  while (a != before.end() || b != after.end()) {
    if (a != before.end() && b != after.end() && *a == *b) {
      ++a;
      ++b;
    } else if (b == after.end() || (a != before.end() && a->range.offset <= b->range.offset)) {
      visit(*a++, -1);
    } else {
      visit(*b++, +1);
    }
  }
}

std::vector<Extent> shared_union(const std::map<Epoch, Window::Versions>& rows,
                                 Extents Window::Versions::* which) {
  std::vector<Extent> shared;
  for (const auto& [death, versions] : rows) {
    std::ranges::copy_if(versions.*which, std::back_inserter(shared), &Extent::shared);
  }
  return union_by_chunk(std::move(shared));
}

}  // namespace

std::vector<Extent> union_by_chunk(std::vector<Extent> extents) {
  std::ranges::sort(extents, {}, place_in_chunk);
  std::vector<Extent> joined;
  for (const Extent& extent : extents) {
    if (joined.empty() || joined.back().chunk.address != extent.chunk.address ||
        joined.back().range.end() < extent.range.offset) {
      joined.push_back(extent);
    } else {
      Range& last = joined.back().range;
      last = between(last.offset, std::max(last.end(), extent.range.end()));
    }
  }
  return joined;
}

Extents& Window::row(Epoch death) {
  const auto [slot, is_new] = rows_.try_emplace(death);
  if (is_new) {
    slot->second.stored = transaction_.get_extents(version_key(owner_, id_, death));
    slot->second.current = slot->second.stored;
  }
  return slot->second.current;
}

void Window::open_history_after(Epoch epoch) {
  const KeyRange later{version_key(owner_, id_, next(epoch)), version_key(owner_, id_, kMaxEpoch)};
  for (const Row& found : transaction_.rows(later, std::numeric_limits<std::size_t>::max())) {
    const Extents extents = transaction_.extents_in(found.key, found.value);
    rows_.try_emplace(death_in(found.key), Versions{extents, extents});
  }
}

std::vector<Extent> Window::shared_charges() const {
  return shared_union(rows_, &Versions::stored);
}

void Window::mark_sharing() {
  std::vector<Extent*> data;
  for (auto& [death, versions] : rows_) {
    for (Extent& extent : versions.current) {
      extent.shared = false;
      if (extent.is_data()) data.push_back(&extent);
    }
  }
  std::ranges::sort(data, {}, [](const Extent* extent) { return place_in_chunk(*extent); });
  Extent* furthest = nullptr;
  for (Extent* extent : data) {
    const bool is_same_chunk =
        furthest != nullptr && furthest->chunk.address == extent->chunk.address;
    if (is_same_chunk && extent->range.offset < furthest->range.end()) {
      furthest->shared = extent->shared = true;
    }
    if (!is_same_chunk || extent->range.end() > furthest->range.end()) furthest = extent;
  }
}

void Window::save_row(Epoch death, const Versions& versions) {
  if (versions.stored == versions.current) return;
  for_each_change(versions.stored, versions.current, [&](const Extent& extent, std::int64_t sign) {
    transaction_.tally(owner_, death, extent, sign);
    if (extent.shared) {
      transaction_.sharing_tally(owner_).shared_bytes +=
          static_cast<std::uint64_t>(sign) * extent.charge();
    } else if (extent.is_data()) {
      transaction_.charge(extent.chunk.address, sign * extent.weight());
    }
  });
  transaction_.put(version_key(owner_, id_, death), encode_row(id_, versions.current));
  if (death != kForever && versions.stored.empty() != versions.current.empty()) {
    transaction_.put(dead_key(owner_, death, id_), Blob(versions.current.empty() ? 0 : 1));
  }
}

void Window::save() {
  bool touches_shared = false;
  for (const auto& [death, versions] : rows_) {
    for_each_change(versions.stored, versions.current,
                    [&](const Extent& extent, std::int64_t) { touches_shared |= extent.shared; });
  }
  if (touches_shared) {
    std::ignore = head();
    open_history_after(Epoch{});
    mark_sharing();
    for (const Extent& part : shared_union(rows_, &Versions::current)) {
      transaction_.charge(part.chunk.address, part.weight());
      transaction_.sharing_tally(owner_).stored_bytes += part.charge();
    }
    for (const Extent& part : shared_charges()) {
      transaction_.charge(part.chunk.address, -part.weight());
      transaction_.sharing_tally(owner_).stored_bytes -= part.charge();
    }
  }
  for (const auto& [death, versions] : rows_) save_row(death, versions);
}

}  // namespace varve
