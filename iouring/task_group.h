// Runs tasks side by side, and lets their owner wait for the last of them.
#pragma once

#include <cstddef>

#include "iouring/result.h"
#include "iouring/signal.h"

namespace varve {

class TaskGroup {
 public:
  explicit TaskGroup(Executor& executor) : ended_(executor) {}
  TaskGroup(const TaskGroup&) = delete;
  TaskGroup& operator=(const TaskGroup&) = delete;
  ~TaskGroup() { VARVE_ASSERT(running_ == 0); }

  /// Runs `task` now, up to its first suspension.
  template <typename T>
  void spawn(Task<T> task) {
    ++running_;
    track(std::move(task));
  }

  [[nodiscard]] std::size_t running() const { return running_; }

  Task<> wait_for_fewer_than(std::size_t count) {
    while (running_ >= count) co_await ended_.wait();
  }

  Task<> join() { return wait_for_fewer_than(1); }

  /// The first failure among the tasks that returned a Result<>.
  [[nodiscard]] const Result<>& outcome() const { return outcome_; }

 private:
  template <typename T>
  Detached track(Task<T> task) {
    if constexpr (std::is_void_v<T>) {
      co_await task;
    } else {
      Result<> result = co_await task;
      if (outcome_ && !result) outcome_ = std::move(result);
    }
    --running_;
    ended_.notify_all();
  }

  Signal ended_;
  std::size_t running_ = 0;
  Result<> outcome_;
};

}  // namespace varve
