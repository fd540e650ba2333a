// One page of the index: a leaf of rows, or an interior page that points to others.
#pragma once

#include <compare>
#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "store/format/checksum.h"
#include "store/format/coding.h"
#include "store/format/geometry.h"

namespace varve {

inline constexpr std::size_t kPageBytes = kBlockBytes;
/// Of the level and the item count.
inline constexpr std::size_t kPageHeaderBytes = 3;
inline constexpr std::uint8_t kMaxPageLevel = 15;
/// A longer row is stored as several parts.
inline constexpr std::size_t kMaxPartBytes = 1000;

struct Key {
  std::uint64_t space = 0;  ///< The table in the top byte, the owner below it.
  std::uint64_t major = 0;
  std::uint64_t minor = 0;
  std::uint64_t part = 0;

  auto operator<=>(const Key&) const = default;
};

/// A page is only ever reached through its checksum. Address 0 means no page.
struct PageRef {
  DeviceOffset address{};
  Checksum checksum{};

  bool operator==(const PageRef&) const = default;
};

struct Page;

struct Child {
  PageRef stored;
  /// Set instead of `stored` while the child has changes that are not on the device.
  std::shared_ptr<Page> dirty;
};

/// In memory a page may grow past kPageBytes. It is cut to size when it is written.
struct Page {
  std::uint8_t level = 0;
  /// Ascending. Everything under child i lies in [keys[i], keys[i + 1]).
  std::vector<Key> keys;
  std::vector<Child> children;
  /// In a leaf: the values back to back, and where each ends.
  Blob values;
  std::vector<std::uint32_t> ends;

  [[nodiscard]] bool is_leaf() const { return level == 0; }
  [[nodiscard]] Bytes value(std::size_t i) const {
    return Bytes(values).subspan(start(i), ends[i] - start(i));
  }
  [[nodiscard]] std::size_t memory_bytes() const;
  /// The encoded size of item i when it follows `previous`.
  [[nodiscard]] std::size_t item_bytes(std::size_t i, const Key& previous) const;

  /// Adds, replaces or, given an empty value, removes a leaf's item.
  void put(const Key& key, Bytes value);
  /// Copies the items [begin, end) of a page of the same level to the end of this one.
  void append(const Page& source, std::size_t begin, std::size_t end);

 private:
  [[nodiscard]] std::uint32_t start(std::size_t i) const { return i == 0 ? 0 : ends[i - 1]; }
};

/// The page must fit, and have no dirty child.
void encode_page(const Page& page, MutableBytes block);
[[nodiscard]] std::optional<Page> decode_page(Bytes block);

}  // namespace varve
