#include "tests/support/patterns.h"

#include <algorithm>
#include <cstring>
#include <random>

namespace varve::test {

std::string noise(std::size_t length, std::uint64_t seed) {
  // A xorshift generator: tests need gigabytes, and the standard engines are several times slower.
  std::uint64_t state = std::mt19937_64(seed)() | 1U;
  std::string bytes(length + sizeof state, '\0');
  char* const start = bytes.data();
  for (std::size_t at = 0; at < length; at += sizeof state) {
    state ^= state << 13U;
    state ^= state >> 7U;
    state ^= state << 17U;
    std::memcpy(start + at, &state, sizeof state);
  }
  bytes.resize(length);
  return bytes;
}

std::string compressible(std::size_t length, std::uint64_t seed) {
  constexpr std::size_t kRun = 128;
  std::string bytes = noise(length, seed);
  for (std::size_t at = kRun; at < length; at += 2 * kRun) {
    std::memset(&bytes[at], 'v', std::min(kRun, length - at));
  }
  return bytes;
}

std::string zeroes(std::size_t length) {
  std::string bytes(length, '\0');
  return bytes;
}

::testing::AssertionResult same_bytes(std::string_view actual, std::string_view expected) {
  if (actual == expected) return ::testing::AssertionSuccess();
  const auto first = std::ranges::mismatch(actual, expected).in1 - actual.begin();
  return ::testing::AssertionFailure() << actual.size() << " bytes differ from the expected "
                                       << expected.size() << ", first at byte " << first;
}

}  // namespace varve::test
