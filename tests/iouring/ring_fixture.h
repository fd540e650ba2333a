#pragma once

#include <gtest/gtest.h>

#include <memory>
#include <stdexcept>

#include "iouring/ring.h"
#include "tests/support/scratch_dir.h"

namespace varve::test {

/// The value of a result that must have one.
template <typename T>
T must(Result<T> result) {
  if (!result) throw std::runtime_error(result.error().message);
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

template <typename T>
::testing::AssertionResult fails_with(const Result<T>& result, Errc code,
                                      std::string_view words = "") {
  if (result) return ::testing::AssertionFailure() << "it succeeded";
  if (result.error().code == code && result.error().message.find(words) != std::string::npos) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << "it failed otherwise: " << result.error().message;
}

class RingFixture : public ::testing::Test {
 protected:
  ScratchDir dir;
  std::unique_ptr<Ring> ring = must(Ring::create());
};

}  // namespace varve::test
