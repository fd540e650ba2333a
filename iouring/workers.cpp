#include "iouring/workers.h"

#include <pthread.h>
#include <sys/eventfd.h>

#include <csignal>
#include <system_error>

#include "iouring/blocked_signals.h"

namespace varve {

Workers::~Workers() {
  {
    const std::scoped_lock lock(mutex_);
    quitting_ = true;
  }
  has_work_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void Workers::submit(Job job) {
  ++outstanding_;
  std::unique_lock lock(mutex_);
  if (queued_.size() >= idle_threads_ && threads_.size() < max_threads_) start_thread();
  if (threads_.empty()) {
    (*job.work)();
    finished_.push_back(job.waiter);
    return;
  }
  queued_.push_back(job);
  lock.unlock();
  has_work_.notify_one();
}

void Workers::start_thread() {
  // A thread inherits the mask, so it never takes a signal that is meant for the loop.
  const BlockedSignals blocked;
  try {
    threads_.emplace_back([this] { work(); });
    pthread_setname_np(threads_.back().native_handle(), name_);
  } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch)
    // Under a limit on tasks, the threads that exist do the work, or else the loop does.
  }
}

void Workers::work() {
  std::unique_lock lock(mutex_);
  while (true) {
    ++idle_threads_;
    has_work_.wait(lock, [this] { return quitting_ || !queued_.empty(); });
    --idle_threads_;
    if (queued_.empty()) return;
    const Job job = queued_.front();
    queued_.pop_front();

    lock.unlock();
    (*job.work)();
    lock.lock();

    finished_.push_back(job.waiter);
    if (std::exchange(loop_sleeps_, false)) {
      lock.unlock();
      eventfd_write(doorbell_.get(), 1);
      lock.lock();
    }
  }
}

bool Workers::may_loop_sleep() {
  const std::scoped_lock lock(mutex_);
  loop_sleeps_ = finished_.empty();
  return loop_sleeps_;
}

void Workers::resume_finished() {
  {
    const std::scoped_lock lock(mutex_);
    loop_sleeps_ = false;
    resuming_.swap(finished_);
  }
  outstanding_ -= resuming_.size();
  for (const std::coroutine_handle<> waiter : resuming_) waiter.resume();
  resuming_.clear();
}

}  // namespace varve
