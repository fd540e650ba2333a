// Test data that follows from a seed, so that it can be made again to compare.
#pragma once

#include <gtest/gtest.h>

#include <cstdint>
#include <string>
#include <string_view>

namespace varve::test {

/// Incompressible bytes.
[[nodiscard]] std::string noise(std::size_t length, std::uint64_t seed);
/// Bytes that LZ4 shrinks to about half, with no run of zeroes.
[[nodiscard]] std::string compressible(std::size_t length, std::uint64_t seed);
[[nodiscard]] std::string zeroes(std::size_t length);

/// For EXPECT_TRUE. Names the first difference instead of printing megabytes.
[[nodiscard]] ::testing::AssertionResult same_bytes(std::string_view actual,
                                                    std::string_view expected);

}  // namespace varve::test
