#include "store/format/page.h"

#include <algorithm>
#include <array>

#include "iouring/result.h"

namespace varve {
namespace {

using KeyFields = std::array<std::uint64_t, 4>;

KeyFields fields_of(const Key& key) { return {key.space, key.major, key.minor, key.part}; }

/// A key is stored as a mask of the fields that are not zero here, and then those fields: the
/// first one that differs from the key before as a difference, and the later ones as they are.
KeyFields key_delta(const Key& key, const Key& previous) {
  KeyFields delta = fields_of(key);
  const KeyFields before = fields_of(previous);
  for (std::size_t i = 0; i < delta.size(); ++i) {
    delta[i] -= before[i];
    if (delta[i] != 0) break;
  }
  return delta;
}

void encode_key(Encoder& out, const Key& key, const Key& previous) {
  const KeyFields delta = key_delta(key, previous);
  unsigned mask = 0;
  for (std::size_t i = 0; i < delta.size(); ++i) mask |= delta[i] != 0 ? 1U << i : 0U;
  out.varint(mask);
  for (const std::uint64_t field : delta) {
    if (field != 0) out.varint(field);
  }
}

Key decode_key(Decoder& in, const Key& previous) {
  const unsigned mask = in.up_to(0xfU);
  KeyFields fields = fields_of(previous);
  bool differs = false;
  for (std::size_t i = 0; i < fields.size(); ++i) {
    const std::uint64_t stored = (mask & (1U << i)) != 0 ? in.varint() : 0;
    fields[i] = differs ? stored : fields[i] + stored;
    differs = differs || stored != 0;
  }
  const Key key{fields[0], fields[1], fields[2], fields[3]};
  in.require(key > previous);
  return key;
}

template <typename T>
auto item_at(std::vector<T>& items, std::size_t i) {
  return items.begin() + static_cast<std::ptrdiff_t>(i);
}

template <typename T>
void append_all(std::vector<T>& to, std::span<const T> items) {
  to.insert(to.end(), items.begin(), items.end());
}

}  // namespace

std::size_t Page::memory_bytes() const {
  constexpr std::size_t kBookkeepingBytes = 192;
  return sizeof(Page) + kBookkeepingBytes + (keys.capacity() * sizeof(Key)) +
         (children.capacity() * sizeof(Child)) + values.capacity() +
         (ends.capacity() * sizeof(std::uint32_t));
}

std::size_t Page::item_bytes(std::size_t i, const Key& previous) const {
  std::size_t bytes = 1;
  for (const std::uint64_t field : key_delta(keys[i], previous)) {
    if (field != 0) bytes += varint_size(field);
  }
  if (is_leaf()) return bytes + varint_size(value(i).size()) + value(i).size();
  return bytes + varint_size(raw(children[i].stored.address) / kPageBytes) + sizeof(Checksum);
}

void Page::put(const Key& key, Bytes value) {
  const auto i = static_cast<std::size_t>(std::ranges::lower_bound(keys, key) - keys.begin());
  const std::uint32_t begin = start(i);
  if (i == keys.size() || keys[i] != key) {
    keys.insert(item_at(keys, i), key);
    ends.insert(item_at(ends, i), begin);
  }
  const std::uint32_t old_end = ends[i];
  const auto new_end = static_cast<std::uint32_t>(begin + value.size());
  if (new_end > old_end) {
    // Doubling would waste most of a page on every leaf that a checkpoint touches.
    const std::size_t needed = values.size() + new_end - old_end;
    if (needed > values.capacity()) values.reserve(needed + kMaxPartBytes);
    values.insert(item_at(values, old_end), new_end - old_end, std::byte{});
  } else {
    values.erase(item_at(values, new_end), item_at(values, old_end));
  }
  copy_bytes(value, values.data() + begin);
  for (std::uint32_t& end : std::span(ends).subspan(i)) end = end - old_end + new_end;
  if (value.empty()) {
    keys.erase(item_at(keys, i));
    ends.erase(item_at(ends, i));
  }
}

void Page::append(const Page& source, std::size_t begin, std::size_t end) {
  append_all(keys, std::span(source.keys).subspan(begin, end - begin));
  if (!is_leaf()) {
    append_all(children, std::span(source.children).subspan(begin, end - begin));
    return;
  }
  const std::uint32_t from = source.start(begin);
  const auto to = static_cast<std::uint32_t>(values.size());
  append_all(values, Bytes(source.values).subspan(from, source.start(end) - from));
  const std::size_t first = ends.size();
  append_all(ends, std::span(source.ends).subspan(begin, end - begin));
  for (std::uint32_t& moved : std::span(ends).subspan(first)) moved = moved - from + to;
}

void encode_page(const Page& page, MutableBytes block) {
  Blob encoded;
  encoded.reserve(kPageBytes);
  Encoder out(encoded);
  out.fixed(page.level);
  out.fixed(static_cast<std::uint16_t>(page.keys.size()));
  for (std::size_t i = 0; i < page.keys.size(); ++i) {
    encode_key(out, page.keys[i], i == 0 ? Key{} : page.keys[i - 1]);
    if (page.is_leaf()) {
      out.varint(page.value(i).size());
      out.bytes(page.value(i));
    } else {
      VARVE_ASSERT(!page.children[i].dirty);
      out.varint(raw(page.children[i].stored.address) / kPageBytes);
      out.fixed(page.children[i].stored.checksum);
    }
  }
  VARVE_ASSERT(encoded.size() <= kPageBytes && block.size() == kPageBytes);
  encoded.resize(kPageBytes);
  copy_bytes(encoded, block.data());
}

std::optional<Page> decode_page(Bytes block) {
  Decoder in(block);
  Page page;
  page.level = in.fixed<std::uint8_t>();
  const std::size_t count = in.fixed<std::uint16_t>();
  if (page.level > kMaxPageLevel || count == 0 || count > kPageBytes) return std::nullopt;
  page.keys.reserve(count);
  if (page.is_leaf()) {
    page.ends.reserve(count);
    page.values.reserve(kPageBytes);
  } else {
    page.children.reserve(count);
  }
  for (std::size_t i = 0; i < count && in.ok(); ++i) {
    page.keys.push_back(decode_key(in, i == 0 ? Key{} : page.keys.back()));
    if (page.is_leaf()) {
      const Bytes value = in.bytes(in.up_to(kMaxPartBytes));
      in.require(!value.empty());
      append_all(page.values, value);
      page.ends.push_back(static_cast<std::uint32_t>(page.values.size()));
    } else {
      const DeviceOffset address{in.up_to(raw(kMaxDeviceOffset) / kPageBytes) * kPageBytes};
      in.require(address != DeviceOffset{});
      page.children.push_back({.stored = {address, in.fixed<Checksum>()}});
    }
  }
  if (!in.ok()) return std::nullopt;
  return page;
}

}  // namespace varve
