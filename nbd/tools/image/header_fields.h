// Numbers and text at fixed places of an untrusted header. What lies past its end reads as zero.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <string_view>

namespace varve {

class HeaderFields {
 public:
  explicit HeaderFields(std::string_view bytes) : bytes_(bytes) {}

  [[nodiscard]] std::string_view text(std::size_t offset, std::size_t length) const {
    return bytes_.substr(std::min(offset, bytes_.size()), length);
  }
  [[nodiscard]] bool has(std::size_t offset, std::string_view magic) const {
    return text(offset, magic.size()) == magic;
  }
  [[nodiscard]] std::uint64_t byte(std::size_t offset) const {
    return offset < bytes_.size() ? static_cast<unsigned char>(bytes_[offset]) : 0U;
  }
  /// Big-endian and little-endian, of up to 8 bytes.
  [[nodiscard]] std::uint64_t big(std::size_t offset, std::size_t width) const {
    std::uint64_t value = 0;
    for (std::size_t i = 0; i < width; ++i) value = value << 8U | byte(offset + i);
    return value;
  }
  [[nodiscard]] std::uint64_t little(std::size_t offset, std::size_t width) const {
    std::uint64_t value = 0;
    for (std::size_t i = width; i > 0; --i) value = value << 8U | byte(offset + i - 1);
    return value;
  }

 private:
  std::string_view bytes_;
};

[[nodiscard]] inline std::uint64_t saturating_sum(std::uint64_t one, std::uint64_t other) {
  return one + std::min(other, std::numeric_limits<std::uint64_t>::max() - one);
}

[[nodiscard]] inline std::uint64_t saturating_product(std::uint64_t one, std::uint64_t other) {
  constexpr std::uint64_t kMost = std::numeric_limits<std::uint64_t>::max();
  return one != 0 && other > kMost / one ? kMost : one * other;
}

}  // namespace varve
