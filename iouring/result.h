// Failures that can happen are returned values. Broken invariants stop the program.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <cstdlib>
#include <string>
#include <tl/expected.hpp>
#include <utility>

namespace varve {

enum class Errc : std::uint8_t {
  invalid,        ///< The request makes no sense, or is past a stated limit.
  not_found,      ///< No such volume, shard, snapshot or path.
  exists,         ///< The name or the target is taken.
  busy,           ///< Somebody is using it.
  not_permitted,  ///< Read-only, closed or aborted.
  no_space,
  io,       ///< The kernel or the device failed.
  corrupt,  ///< Bytes did not pass their check.
  unsupported,
  closed,     ///< The peer or the store has gone away.
  timed_out,  ///< What a client waited for has not happened. No server replies with this.
};

struct Error {
  Errc code = Errc::io;
  /// One line for a person: the cause and, where there is one, the fix.
  std::string message;
};

template <typename T = void>
using Result = tl::expected<T, Error>;

using Failure = tl::unexpected<Error>;

template <typename... Args>
[[nodiscard]] Failure fail(Errc code, fmt::format_string<Args...> text, Args&&... args) {
  return Failure(Error{code, fmt::format(text, std::forward<Args>(args)...)});
}

/// Passes on the error of a result that has one.
template <typename T>
[[nodiscard]] Failure failure_of(const Result<T>& result) {
  return Failure(result.error());
}

[[noreturn, gnu::noinline]] inline void invariant_broken(const char* condition, const char* file,
                                                         int line) {
  fmt::print(stderr, "varve: broken invariant at {}:{}: {}\n", file, line, condition);
  std::abort();
}

}  // namespace varve

/// Stays on in release builds. Never use it on bytes from a device or a peer.
#define VARVE_ASSERT(condition) \
  ((condition) ? static_cast<void>(0) : ::varve::invariant_broken(#condition, __FILE__, __LINE__))

// NOLINTBEGIN(performance-unnecessary-copy-initialization): the argument is mostly a temporary.
/// Returns the error of a Result from a plain function.
#define VARVE_TRY(...) \
  if (const auto varve_tried = (__VA_ARGS__); !varve_tried) return ::varve::failure_of(varve_tried)

/// Returns the error of a Result from a coroutine.
#define VARVE_CO_TRY(...)                                   \
  if (const auto varve_tried = (__VA_ARGS__); !varve_tried) \
  co_return ::varve::failure_of(varve_tried)
// NOLINTEND(performance-unnecessary-copy-initialization)
