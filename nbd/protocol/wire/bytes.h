// Big-endian numbers and text, to and from bytes.
#pragma once

#include <concepts>
#include <cstdint>
#include <optional>
#include <string_view>
#include <type_traits>
#include <vector>

#include "iouring/buffer.h"

namespace varve::wire {

using Message = std::vector<std::byte>;

template <typename T>
concept Number = std::unsigned_integral<T> || std::is_enum_v<T>;

/// `from` must hold the whole number.
template <Number T>
[[nodiscard]] T load(Bytes from) {
  std::uint64_t value = 0;
#pragma GCC unroll 8
  for (std::size_t i = 0; i < sizeof(T); ++i) {
    value = value << 8U | std::to_integer<std::uint64_t>(from[i]);
  }
  return static_cast<T>(value);
}

/// Appends the numbers, each in the width of its type.
template <Number... T>
void append(Message& message, T... numbers) {
  message.resize(message.size() + (sizeof(T) + ...));
  std::byte* next = message.data() + message.size() - (sizeof(T) + ...);
  const auto store = [&next](auto number) {
#pragma GCC unroll 8
    for (std::size_t left = sizeof(number); left > 0; --left) {
      *next++ = static_cast<std::byte>(static_cast<std::uint64_t>(number) >> (8 * (left - 1)));
    }
  };
  (store(numbers), ...);
}

[[nodiscard]] inline Bytes bytes_of(std::string_view text) {
  return std::as_bytes(std::span(text));
}

[[nodiscard]] inline std::string_view text_of(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline void append_bytes(Message& message, Bytes bytes) {
  message.insert(message.end(), bytes.begin(), bytes.end());
}

/// The start of `text`, cut between two UTF-8 characters.
[[nodiscard]] inline std::string_view shortened(std::string_view text, std::size_t max_bytes) {
  if (text.size() <= max_bytes) return text;
  while (max_bytes > 0 && (static_cast<unsigned char>(text[max_bytes]) & 0xc0U) == 0x80) {
    --max_bytes;
  }
  return text.substr(0, max_bytes);
}

/// Takes fields off the front of a peer's bytes. A field that is cut short is empty.
class Cursor {
 public:
  explicit Cursor(Bytes bytes) : rest_(bytes) {}

  [[nodiscard]] std::optional<Bytes> bytes(std::size_t count) {
    if (count > rest_.size()) return std::nullopt;
    const Bytes field = rest_.first(count);
    rest_ = rest_.subspan(count);
    return field;
  }

  template <Number T>
  [[nodiscard]] std::optional<T> number() {
    const std::optional<Bytes> field = bytes(sizeof(T));
    return field ? std::optional(load<T>(*field)) : std::nullopt;
  }

  /// Text behind its 32-bit length.
  [[nodiscard]] std::optional<std::string_view> text() {
    const std::optional<std::uint32_t> length = number<std::uint32_t>();
    const std::optional<Bytes> field = length ? bytes(*length) : std::nullopt;
    return field ? std::optional(text_of(*field)) : std::nullopt;
  }

  [[nodiscard]] std::size_t remaining() const { return rest_.size(); }

 private:
  Bytes rest_;
};

}  // namespace varve::wire
