// The three primitives of the on-disk format: little-endian integers, LEB128 varints, and strings
// that follow their length.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>

#include "iouring/buffer.h"
#include "store/api/types.h"

namespace varve {

static_assert(std::endian::native == std::endian::little, "integers are stored as they are held");

using Blob = std::vector<std::byte>;

[[nodiscard]] constexpr std::size_t varint_size(std::uint64_t value) {
  return (static_cast<std::size_t>(std::bit_width(value | 1U)) + 6) / 7;
}

class Encoder {
 public:
  explicit Encoder(Blob& out) : out_(out) {}

  void bytes(Bytes data) { out_.insert(out_.end(), data.begin(), data.end()); }

  template <typename T>
  void fixed(const T& value) {
    static_assert(std::has_unique_object_representations_v<T>);
    bytes(std::as_bytes(std::span(&value, 1)));
  }

  /// For unsigned integers, enumerations and bool.
  template <typename T>
  void varint(T number) {
    auto value = static_cast<std::uint64_t>(number);
    for (; value >= 0x80; value >>= 7U) out_.push_back(static_cast<std::byte>(value | 0x80U));
    out_.push_back(static_cast<std::byte>(value));
  }

  void text(std::string_view value) {
    varint(value.size());
    bytes(std::as_bytes(std::span(value)));
  }

  [[nodiscard]] std::size_t size() const { return out_.size(); }
  /// Makes a text of all that was added since size() was `start`.
  void insert_length_at(std::size_t start) {
    const std::size_t end = size();
    varint(end - start);
    std::rotate(out_.data() + start, out_.data() + end, out_.data() + size());
  }

 private:
  Blob& out_;
};

/// Never reads out of bounds. After the first mistake it gives zeroes, and ok() is false.
class Decoder {
 public:
  explicit Decoder(Bytes in) : rest_(in) {}

  [[nodiscard]] bool ok() const { return ok_; }
  [[nodiscard]] std::size_t left() const { return rest_.size(); }
  [[nodiscard]] bool has_more() const { return !rest_.empty(); }
  [[nodiscard]] bool is_complete() const { return ok_ && rest_.empty(); }

  void require(bool condition) {
    if (condition) return;
    ok_ = false;
    rest_ = {};
  }

  Bytes bytes(std::size_t count) {
    require(count <= rest_.size());
    if (!ok_) return {};
    const Bytes taken = rest_.first(count);
    rest_ = rest_.subspan(count);
    return taken;
  }

  template <typename T>
  T fixed() {
    T value{};
    const Bytes taken = bytes(sizeof(T));
    if (!taken.empty()) std::memcpy(&value, taken.data(), sizeof(T));
    return value;
  }

  std::uint64_t varint() {
    std::uint64_t value = 0;
    for (std::size_t i = 0; i < 10 && i < rest_.size(); ++i) {
      const auto byte = static_cast<std::uint64_t>(rest_[i]);
      value |= (byte & 0x7fU) << (7 * i);
      if (byte < 0x80) {
        rest_ = rest_.subspan(i + 1);
        return value;
      }
    }
    require(false);
    return 0;
  }

  /// A varint that may not exceed `max`.
  template <typename T>
  T up_to(T max) {
    const std::uint64_t value = varint();
    require(value <= static_cast<std::uint64_t>(max));
    return ok_ ? static_cast<T>(value) : T{};
  }

  bool flag() { return up_to(1U) == 1; }

  /// The length of a list whose items take at least a byte each.
  std::size_t count() { return up_to(rest_.size()); }

  std::string text(std::size_t max_bytes) {
    const Bytes taken = bytes(up_to(max_bytes));
    return {reinterpret_cast<const char*>(taken.data()), taken.size()};
  }

 private:
  Bytes rest_;
  bool ok_ = true;
};

}  // namespace varve
