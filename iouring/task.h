// Coroutines for one thread. A Task starts when it is awaited and must then run to its end.
//
// gcc 12 can destroy a temporary twice when it is an aggregate or a capturing lambda inside a
// co_await expression, and miscompiles co_await under `?:`, `&&` and `||`. Name such objects first,
// and await in a statement of its own.
#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <utility>

namespace varve {

namespace detail {

template <typename T>
struct TaskValue {
  void return_value(T result) { value.emplace(std::move(result)); }
  T take() {
    if (!value) std::terminate();
    return std::move(*value);
  }
  std::optional<T> value;
};

template <>
struct TaskValue<void> {
  void return_void() {}
  void take() {}
};

}  // namespace detail

template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type;
  using Handle = std::coroutine_handle<promise_type>;

  struct ResumeWaiter : std::suspend_always {
    std::coroutine_handle<> await_suspend(Handle self) noexcept { return self.promise().waiter; }
  };

  struct promise_type : detail::TaskValue<T> {
    Task get_return_object() { return Task(Handle::from_promise(*this)); }
    std::suspend_always initial_suspend() noexcept { return {}; }
    ResumeWaiter final_suspend() noexcept { return {}; }
    void unhandled_exception() noexcept { std::terminate(); }
    std::coroutine_handle<> waiter = std::noop_coroutine();
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Task& operator=(Task&&) = delete;
  ~Task() {
    if (handle_) handle_.destroy();
  }

  [[nodiscard]] bool await_ready() const noexcept { return false; }
  /// A task that never suspends returns here instead of resuming its waiter, so a long loop of
  /// such tasks needs no tail calls to keep the stack flat.
  bool await_suspend(std::coroutine_handle<> waiter) {
    handle_.resume();
    if (handle_.done()) return false;
    handle_.promise().waiter = waiter;
    return true;
  }
  T await_resume() { return handle_.promise().take(); }

 private:
  explicit Task(Handle handle) : handle_(handle) {}
  Handle handle_;
};

/// The return type of a coroutine that starts at once and frees itself. Prefer TaskGroup.
struct Detached {
  struct promise_type {
    Detached get_return_object() noexcept { return {}; }
    std::suspend_never initial_suspend() noexcept { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_void() noexcept {}
    void unhandled_exception() noexcept { std::terminate(); }
  };
};

}  // namespace varve
