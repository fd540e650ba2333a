// One thread's event loop, and its view of time and chance. The io_uring loop and the tests'
// simulator both stand behind this class.
#pragma once

#include <chrono>
#include <coroutine>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "iouring/task.h"

namespace varve {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;
using WallTime = std::chrono::sys_seconds;

class Executor {
 public:
  using TimerId = std::pair<Instant, std::uint64_t>;

  Executor() = default;
  Executor(const Executor&) = delete;
  Executor& operator=(const Executor&) = delete;
  virtual ~Executor() = default;

  [[nodiscard]] virtual Instant now() const = 0;
  [[nodiscard]] virtual WallTime wall_time() const = 0;
  [[nodiscard]] virtual std::uint64_t random() = 0;

  /// Runs `work` on a worker thread, then resumes the caller on the loop.
  virtual Task<> offload(std::function<void()> work) = 0;
  /// How many offloaded jobs can run at once.
  [[nodiscard]] virtual std::size_t worker_count() const { return 1; }

  /// How often the loop has turned.
  [[nodiscard]] std::uint64_t turns() const { return turns_; }
  /// Resumes a coroutine in the next turn of the loop.
  void post(std::coroutine_handle<> ready) { ready_.push_back(ready); }

  /// Lets I/O and other coroutines have a turn.
  [[nodiscard]] auto yield() {
    struct Yield : std::suspend_always {
      explicit Yield(Executor& owner) : executor(&owner) {}
      void await_suspend(std::coroutine_handle<> self) const { executor->post(self); }
      Executor* executor;
    };
    return Yield(*this);
  }

  TimerId start_timer(Instant deadline, std::function<void()> expire);
  /// Harmless if the timer has expired.
  void cancel_timer(TimerId timer) { timers_.erase(timer); }
  Task<> sleep(Duration duration);

  /// Turns the loop until `task` has ended. Not for use inside a coroutine.
  template <typename T>
  T run(Task<T> task) {
    detail::TaskValue<T> outcome;
    bool done = false;
    drive(std::move(task), &outcome, &done);
    while (!done) turn(done);
    return outcome.take();
  }

 protected:
  /// Submits I/O and resumes, or posts, whoever waits for I/O that has finished. If none has, it
  /// first waits for some, until `deadline` if there is one. Instant::min() means do not wait.
  virtual void poll(std::optional<Instant> deadline) = 0;

 private:
  template <typename T>
  static Detached drive(Task<T> task, detail::TaskValue<T>* outcome, bool* done) {
    if constexpr (std::is_void_v<T>) {
      co_await task;
    } else {
      outcome->return_value(co_await task);
    }
    *done = true;
  }

  void turn(const bool& done);

  std::vector<std::coroutine_handle<>> ready_;
  std::vector<std::coroutine_handle<>> running_;
  std::map<TimerId, std::function<void()>> timers_;
  std::uint64_t timers_started_ = 0;
  std::uint64_t turns_ = 0;
};

}  // namespace varve
