#include "iouring/executor.h"

#include "iouring/signal.h"

namespace varve {

Executor::TimerId Executor::start_timer(Instant deadline, std::function<void()> expire) {
  const TimerId timer{deadline, ++timers_started_};
  timers_.emplace(timer, std::move(expire));
  return timer;
}

Task<> Executor::sleep(Duration duration) {
  Signal never(*this);
  co_await never.wait_until(now() + duration);
}

void Executor::turn(const bool& done) {
  ++turns_;
  running_.swap(ready_);
  for (const std::coroutine_handle<> coroutine : running_) coroutine.resume();
  running_.clear();

  while (!timers_.empty() && timers_.begin()->first.first <= now()) {
    timers_.extract(timers_.begin()).mapped()();
  }

  if (done || !ready_.empty()) {
    poll(Instant::min());
  } else if (timers_.empty()) {
    poll(std::nullopt);
  } else {
    poll(timers_.begin()->first.first);
  }
}

}  // namespace varve
