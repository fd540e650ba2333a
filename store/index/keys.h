// The tables of the index. All live in one tree, told apart by the first byte of their keys.
#pragma once

#include "store/format/page.h"

namespace varve {

enum class IndexTable : std::uint8_t {
  catalog = 1,  ///< One long row.
  segments,     ///< (group) -> live bytes and age of 64 segments.
  ledger,       ///< (owner, death, birth) -> bytes of the versions with that lifetime.
  head,         ///< (owner, window) -> current extents.
  history,      ///< (volume, window, death) -> extents that a snapshot still needs.
  dead,         ///< (volume, death, window) -> a mark for each history row.
  zeroed,       ///< (layer, end window) -> first window of a long zeroing beneath the layer's rows.
  journal,      ///< (1 if routine, count) -> an entry.
};

inline constexpr std::uint64_t kMaxField = ~std::uint64_t{0};

[[nodiscard]] constexpr Key key_in(IndexTable table, OwnerId owner, std::uint64_t major = 0,
                                   std::uint64_t minor = 0) {
  return {(std::uint64_t{raw(table)} << 56U) | raw(owner), major, minor, 0};
}
[[nodiscard]] constexpr IndexTable table_in(const Key& key) {
  return static_cast<IndexTable>(key.space >> 56U);
}
[[nodiscard]] constexpr OwnerId owner_in(const Key& key) {
  return OwnerId{key.space & raw(kMaxOwnerId)};
}

/// Both ends are included.
struct KeyRange {
  Key first;
  Key last;
};

/// The rows of one owner whose second field lies in [first, last].
[[nodiscard]] constexpr KeyRange rows_of(IndexTable table, OwnerId owner, std::uint64_t first = 0,
                                         std::uint64_t last = kMaxField) {
  return {key_in(table, owner, first), key_in(table, owner, last, kMaxField)};
}

[[nodiscard]] constexpr KeyRange whole(IndexTable table) {
  return {key_in(table, OwnerId{}), key_in(table, kMaxOwnerId, kMaxField, kMaxField)};
}

/// The first key after every part of a row.
[[nodiscard]] constexpr Key after(const Key& row) {
  return {row.space, row.major, row.minor, kMaxField};
}

inline constexpr Key kCatalogKey = key_in(IndexTable::catalog, OwnerId{});

/// A row of the ledger with no lifetime. Its stored bytes count each of the owner's shared bytes
/// once, and its shared bytes count them for every version. Format 1 did not keep it, so it lacks
/// what was shared before an upgrade, and may have wrapped around.
[[nodiscard]] constexpr Key sharing_key(OwnerId owner) { return key_in(IndexTable::ledger, owner); }

/// The row that holds a window's versions with this death; the head row for kForever.
[[nodiscard]] constexpr Key version_key(OwnerId owner, WindowId window, Epoch death) {
  return death == kForever ? key_in(IndexTable::head, owner, raw(window))
                           : key_in(IndexTable::history, owner, raw(window), raw(death));
}
[[nodiscard]] constexpr Epoch death_in(const Key& version) {
  return table_in(version) == IndexTable::head ? kForever : Epoch{version.minor};
}

[[nodiscard]] constexpr Key dead_key(OwnerId owner, Epoch death, WindowId window) {
  return key_in(IndexTable::dead, owner, raw(death), raw(window));
}

}  // namespace varve
