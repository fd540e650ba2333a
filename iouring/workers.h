// A pool of threads, as behind Ring::offload(). Everything here is called from the loop's thread.
//
// A worker wakes the loop through an eventfd, and only while the loop sleeps.
#pragma once

#include <condition_variable>
#include <coroutine>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "iouring/descriptor.h"

namespace varve {

class Workers {
 public:
  /// `name` is that of its threads.
  Workers(Descriptor eventfd, std::size_t max_threads, const char* name)
      : doorbell_(std::move(eventfd)), max_threads_(max_threads), name_(name) {}
  ~Workers();

  /// Starts another thread if all are busy and there may be more.
  [[nodiscard]] auto run(const std::function<void()>& job) {
    struct HandOver : std::suspend_always {
      HandOver(Workers& owner, const std::function<void()>& task) : workers(&owner), work(&task) {}
      void await_suspend(std::coroutine_handle<> self) const { workers->submit({work, self}); }
      Workers* workers;
      const std::function<void()>* work;
    };
    return HandOver(*this, job);
  }

  [[nodiscard]] std::size_t max_threads() const { return max_threads_; }

  /// True if a job has been submitted and its waiter not yet resumed.
  [[nodiscard]] bool is_busy() const { return outstanding_ > 0; }

  /// False if a job has finished. Otherwise the next one to finish writes to doorbell().
  [[nodiscard]] bool may_loop_sleep();
  [[nodiscard]] int doorbell() const { return doorbell_.get(); }

  /// Resumes the waiters of the jobs that have finished.
  void resume_finished();

 private:
  struct Job {
    const std::function<void()>* work = nullptr;
    std::coroutine_handle<> waiter;
  };

  void submit(Job job);
  void start_thread();
  void work();

  const Descriptor doorbell_;
  const std::size_t max_threads_;
  const char* const name_;
  std::vector<std::thread> threads_;
  std::size_t outstanding_ = 0;
  std::vector<std::coroutine_handle<>> resuming_;

  std::mutex mutex_;  ///< Guards all that follows.
  std::condition_variable has_work_;
  std::deque<Job> queued_;
  std::vector<std::coroutine_handle<>> finished_;
  std::size_t idle_threads_ = 0;
  bool loop_sleeps_ = false;
  bool quitting_ = false;
};

}  // namespace varve
