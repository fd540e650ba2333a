// Where C meets C++: checks a caller's arguments, and turns every failure into a status.
#pragma once

#include <pthread.h>

#include <mutex>

#include "nbd/client/remote_store.h"
#include "nbd/protocol/control/query_messages.h"
#include "varve/varve.h"

// NOLINTNEXTLINE(readability-identifier-naming): it is the C interface's.
struct varve_store {
  varve_store(std::string address, std::chrono::milliseconds timeout)
      : server(std::move(address), timeout) {}

  template <typename Request, typename Reply = typename Request::Reply>
  [[nodiscard]] varve::Result<Reply> call(const Request& request) {
    const std::scoped_lock lock(mutex);
    return server.call<Request, Reply>(request);
  }

  std::mutex mutex;
  varve::RemoteStore server;
};

namespace varve::c {

/// Keeps pthread_cancel() from unwinding the calling thread through the library.
class Uncancellable {
 public:
  Uncancellable() { ::pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &before_); }
  Uncancellable(const Uncancellable&) = delete;
  Uncancellable& operator=(const Uncancellable&) = delete;
  ~Uncancellable() { ::pthread_setcancelstate(before_, nullptr); }

 private:
  int before_ = 0;
};

template <typename Handle>
void destroy(Handle* handle) {
  const Uncancellable guard;
  std::default_delete<Handle>()(handle);
}

/// Runs the body of a C function. Nothing that it throws gets out.
[[nodiscard]] varve_status run_guarded(const std::function<Result<>()>& body) noexcept;
/// The same, with no allocation outside the guard.
template <typename Body>
[[nodiscard]] varve_status run(const Body& body) noexcept {
  return run_guarded(std::cref(body));
}

struct Argument {
  std::string_view name;
  bool is_given = false;
};

[[nodiscard]] Result<> check_given(std::initializer_list<Argument> arguments);
[[nodiscard]] Result<> check_flags(std::uint32_t flags, std::uint32_t allowed);
/// Names must be checked here, because JSON would replace the bytes that are not UTF-8.
[[nodiscard]] Result<> check_if_given(Result<> (*check)(std::string_view), const char* text);
/// Empty for null.
[[nodiscard]] std::string text_of(const char* text);
/// Nothing for zero.
[[nodiscard]] std::optional<Epoch> epoch_of(std::uint64_t number);
[[nodiscard]] Result<std::chrono::milliseconds> timeout_of(std::uint32_t milliseconds,
                                                           std::chrono::milliseconds usual);
/// Unless `place` is null.
void give(Epoch epoch, std::uint64_t* place);

template <typename T>
[[nodiscard]] Result<> outcome_of(const Result<T>& result) {
  return result ? Result<>() : failure_of(result);
}

}  // namespace varve::c

/// For check_given().
#define VARVE_GIVEN(pointer) \
  ::varve::c::Argument { #pointer, (pointer) != nullptr }
