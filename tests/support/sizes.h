// For the tests that include none of the product.
#pragma once

#include <cstdint>

namespace varve::test {

inline constexpr std::uint64_t kKiB = 1024;
inline constexpr std::uint64_t kMiB = 1024 * kKiB;
inline constexpr std::uint64_t kGiB = 1024 * kMiB;
inline constexpr std::uint64_t kTiB = 1024 * kGiB;
inline constexpr std::uint64_t kPiB = 1024 * kTiB;

}  // namespace varve::test
