// Seeded chance that is the same with every compiler and standard library.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <iterator>
#include <random>

#include "iouring/buffer.h"
#include "iouring/result.h"

namespace varve::sim {

/// The standard fixes the engine's output but not that of its distributions, so these are ours.
class Random {
 public:
  explicit Random(std::uint64_t seed) : engine_(seed) {}

  std::uint64_t next() { return engine_(); }

  std::uint64_t below(std::uint64_t bound) {
    VARVE_ASSERT(bound > 0);
    return next() % bound;
  }

  /// Both ends are included.
  std::uint64_t between(std::uint64_t low, std::uint64_t high) {
    return low + below(high - low + 1);
  }

  /// From 1 to `high`, with every order of magnitude about equally likely.
  std::uint64_t skewed(std::uint64_t high) {
    return between(1, high >> below(static_cast<std::uint64_t>(std::bit_width(high))));
  }

  bool percent(std::uint64_t chance) { return below(100) < chance; }

  template <typename Container>
  auto& pick(Container& choices) {
    return *std::next(std::begin(choices), static_cast<std::ptrdiff_t>(below(std::size(choices))));
  }

  template <typename T>
  T one_of(std::initializer_list<T> choices) {
    return pick(choices);
  }

  void fill(MutableBytes bytes) {
    for (std::size_t at = 0; at < bytes.size(); at += sizeof(std::uint64_t)) {
      const std::uint64_t word = next();
      std::memcpy(&bytes[at], &word, std::min(sizeof word, bytes.size() - at));
    }
  }

 private:
  std::mt19937_64 engine_;
};

}  // namespace varve::sim
