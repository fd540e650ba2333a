// How a simulation reports a broken promise. Only code outside coroutines may throw one.
#pragma once

#include <stdexcept>

#include "iouring/result.h"

namespace varve::sim {

class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

template <typename... Args>
void require(bool condition, fmt::format_string<Args...> text, Args&&... args) {
  if (!condition) throw Violation(fmt::format(text, std::forward<Args>(args)...));
}

template <typename T>
T must(Result<T> result, std::string_view what) {
  if (!result) throw Violation(fmt::format("{} failed: {}", what, result.error().message));
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

template <typename T>
[[nodiscard]] std::string_view outcome_text(const Result<T>& result) {
  return result ? std::string_view("done") : result.error().message;
}

}  // namespace varve::sim
