// Mutual exclusion between the coroutines of one loop.
#pragma once

#include <memory>

#include "iouring/signal.h"

namespace varve {

class Mutex {
  struct Unlock {
    void operator()(Mutex* mutex) const {
      mutex->is_locked_ = false;
      mutex->unlocked_.notify_all();
    }
  };

 public:
  using Guard = std::unique_ptr<Mutex, Unlock>;

  explicit Mutex(Executor& executor) : unlocked_(executor) {}

  Task<Guard> lock() {
    while (is_locked_) co_await unlocked_.wait();
    is_locked_ = true;
    co_return Guard(this);
  }

 private:
  Signal unlocked_;
  bool is_locked_ = false;
};

}  // namespace varve
