// A condition variable for the coroutines of one loop. Wait in a loop that tests the condition.
#pragma once

#include <coroutine>
#include <vector>

#include "iouring/executor.h"

namespace varve {

class Signal {
 public:
  explicit Signal(Executor& executor) : executor_(executor) {}

  [[nodiscard]] auto wait() {
    struct Wait : std::suspend_always {
      explicit Wait(Signal& owner) : signal(&owner) {}
      void await_suspend(std::coroutine_handle<> self) const { signal->waiters_.push_back(self); }
      Signal* signal;
    };
    return Wait(*this);
  }

  /// Like wait(), but at `deadline` the signal notifies itself. Instant::max() never comes.
  Task<> wait_until(Instant deadline) {
    if (deadline == Instant::max()) co_return co_await wait();
    Executor& executor = executor_;
    const Executor::TimerId timer = executor.start_timer(deadline, [this] { notify_all(); });
    co_await wait();
    executor.cancel_timer(timer);
  }

  /// The waiters resume in the next turn of the loop, in the order in which they came.
  void notify_all() {
    for (const std::coroutine_handle<> waiter : waiters_) executor_.post(waiter);
    waiters_.clear();
  }

 private:
  Executor& executor_;
  std::vector<std::coroutine_handle<>> waiters_;
};

}  // namespace varve
