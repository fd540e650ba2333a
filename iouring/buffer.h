// Move-only memory that is aligned for direct I/O. Freed buffers are kept for reuse, up to a bound,
// because fresh memory costs a page fault for every 4 KiB.
#pragma once

#include <cstddef>
#include <cstring>
#include <span>
#include <utility>

namespace varve {

using Bytes = std::span<const std::byte>;
using MutableBytes = std::span<std::byte>;

inline constexpr std::size_t kKiB = 1024;
inline constexpr std::size_t kMiB = 1024 * kKiB;
inline constexpr std::size_t kGiB = 1024 * kMiB;

/// Returns the end of the copy. In gcc 12, std::ranges::copy moves bytes one at a time.
inline std::byte* copy_bytes(Bytes from, std::byte* to) {
  if (!from.empty()) std::memcpy(to, from.data(), from.size());
  return to + from.size();
}

[[nodiscard]] inline bool are_same_bytes(Bytes a, Bytes b) {
  return a.size() == b.size() && (a.empty() || std::memcmp(a.data(), b.data(), a.size()) == 0);
}

[[nodiscard]] inline bool is_all_zero(Bytes data) {
  return data.empty() || (data.front() == std::byte{} &&
                          are_same_bytes(data.first(data.size() - 1), data.subspan(1)));
}

class Buffer {
 public:
  static constexpr std::size_t kAlignment = 4096;

  Buffer() = default;
  /// The contents are undefined.
  explicit Buffer(std::size_t size);
  [[nodiscard]] static Buffer zeroed(std::size_t size);

  Buffer(Buffer&& other) noexcept : bytes_(std::exchange(other.bytes_, {})) {}
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~Buffer();

  [[nodiscard]] std::byte* data() const { return bytes_.data(); }
  [[nodiscard]] std::size_t size() const { return bytes_.size(); }
  [[nodiscard]] MutableBytes bytes() const { return bytes_; }

 private:
  MutableBytes bytes_;
};

}  // namespace varve
