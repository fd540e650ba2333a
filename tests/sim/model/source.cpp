#include "tests/sim/model/source.h"

#include <algorithm>
#include <cstring>
#include <vector>

namespace varve::sim {
namespace {

constexpr std::size_t kZoneBytes = 2 * kMiB;

MutableBytes zone_of(MutableBytes pool, DataKind data_kind) {
  return pool.subspan(raw(data_kind) * kZoneBytes, kZoneBytes);
}

std::vector<std::byte> make_pool() {
  std::vector<std::byte> pool(4 * kZoneBytes);
  Random random(0);
  random.fill(MutableBytes(pool).first(3 * kZoneBytes));

  // Each line repeats its own first bytes, so that it compresses and still differs from the next.
  constexpr std::size_t kLineBytes = 96;
  constexpr std::size_t kWordBytes = 12;
  const MutableBytes text = zone_of(pool, DataKind::compressible);
  for (std::size_t at = 0; at + kWordBytes <= text.size(); at += kWordBytes) {
    if (at % kLineBytes != 0) std::memcpy(&text[at], &text[at - kWordBytes], kWordBytes);
  }

  constexpr std::size_t kMaxPatchBytes = 48 * kKiB;
  const MutableBytes patchy = zone_of(pool, DataKind::patchy);
  for (std::size_t at = 0; at + kMaxPatchBytes < patchy.size();) {
    const std::size_t length = random.between(1, kMaxPatchBytes);
    // The other patches pack so well that a sector of them has no whole stored byte to its name.
    std::memset(&patchy[at], random.percent(60) ? 0 : 0x5A, length);
    at += length + random.skewed(kMaxPatchBytes);
  }
  return pool;
}

Bytes data_pool() {
  static const std::vector<std::byte> pool = make_pool();
  return pool;
}

bool all_zero(Bytes bytes) {
  return bytes.empty() || (bytes[0] == std::byte{0} &&
                           std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

}  // namespace

Buffer soiled_buffer(std::size_t size) {
  Buffer buffer(size);
  std::memset(buffer.data(), 0xA5, size);
  return buffer;
}

Source Source::data(std::uint64_t serial, std::uint64_t offset, DataKind data_kind,
                    Random& random) {
  const std::uint64_t start =
      raw(data_kind) * kZoneBytes + random.below(kZoneBytes - kMaxWriteBytes);
  return {serial + 2, start - offset};
}

Bytes Source::bytes(Range range) const {
  return data_pool().subspan(range.offset + shift_, range.length);
}

bool Source::matches(std::uint64_t offset, Bytes actual) const {
  if (!is_data()) return all_zero(actual);
  return std::memcmp(bytes({offset, actual.size()}).data(), actual.data(), actual.size()) == 0;
}

bool Source::is_zero(Range range) const { return !is_data() || all_zero(bytes(range)); }

bool Source::reads_like(Source other, Range range) const {
  if (maps_like(other)) return true;
  return other.is_data() ? matches(range.offset, other.bytes(range)) : is_zero(range);
}

std::string Source::describe() const {
  if (is_data()) return fmt::format("write {}", identity_ - 2);
  return *this == beneath() ? "unwritten" : "zeroed";
}

}  // namespace varve::sim
