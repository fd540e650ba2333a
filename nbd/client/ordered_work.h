// Runs jobs on a thread for each core, and gives their results back in the order of the jobs.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <future>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "iouring/blocked_signals.h"

namespace varve {

template <typename T>
class OrderedWork {
 public:
  template <typename Job>
  void add(Job job) {
    start_threads();
    if (threads_.empty()) return run_here(std::move(job));
    std::packaged_task<T()> task(std::move(job));
    results_.push_back(task.get_future());
    const std::scoped_lock lock(mutex_);
    queued_.push_back(std::move(task));
    has_work_.notify_one();
  }
  /// For a job that is not worth the trip.
  template <typename Job>
  void run_here(Job job) {
    std::packaged_task<T()> task(std::move(job));
    results_.push_back(task.get_future());
    task();
  }

  [[nodiscard]] std::size_t threads() const { return threads_.size(); }
  [[nodiscard]] bool is_empty() const { return results_.empty(); }
  /// True if the next result is ready, or enough jobs wait to keep every thread busy.
  [[nodiscard]] bool is_due() const {
    return results_.size() > 2 * threads_.size() ||
           (!is_empty() &&
            results_.front().wait_for(std::chrono::seconds(0)) == std::future_status::ready);
  }
  /// Waits for the result of the oldest job.
  [[nodiscard]] T take() {
    T result = results_.front().get();
    results_.pop_front();
    return result;
  }

 private:
  static constexpr unsigned kMaxThreads = 16;

  void start_threads() {
    if (!threads_.empty()) return;
    const unsigned count = std::clamp(std::thread::hardware_concurrency(), 1U, kMaxThreads);
    const BlockedSignals blocked;
    try {
      while (threads_.size() < count) {
        threads_.emplace_back([this](const std::stop_token& stop) { work(stop); });
      }
    } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch)
      // Under a limit on tasks, the threads that exist do the work, or else the caller does.
    }
  }

  void work(const std::stop_token& stop) {
    std::unique_lock lock(mutex_);
    while (has_work_.wait(lock, stop, [this] { return !queued_.empty(); })) {
      std::packaged_task<T()> task = std::move(queued_.front());
      queued_.pop_front();
      lock.unlock();
      task();
      lock.lock();
    }
  }

  std::deque<std::future<T>> results_;
  std::mutex mutex_;
  std::condition_variable_any has_work_;
  std::deque<std::packaged_task<T()>> queued_;
  /// Last, so that they end before what they use.
  std::vector<std::jthread> threads_;
};

}  // namespace varve
