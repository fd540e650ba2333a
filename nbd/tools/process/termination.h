// The stop signals for a command whose calls block, perhaps on a server that never answers.
#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

namespace varve {

class Termination {
 public:
  /// Blocks the signals for good, so make it before any other thread. If this object still lives
  /// `grace_time` after a signal, another thread calls `final_report` and ends the process with 0.
  explicit Termination(std::function<void()> final_report,
                       std::chrono::seconds grace_time = std::chrono::seconds(3));
  Termination(const Termination&) = delete;
  Termination& operator=(const Termination&) = delete;
  ~Termination();

  [[nodiscard]] bool is_requested();
  /// Returns early on a signal.
  void sleep(std::chrono::milliseconds duration);

 private:
  void watch();

  std::function<void()> final_report_;
  std::chrono::seconds grace_time_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool is_requested_ = false;
  bool is_over_ = false;
  std::thread watcher_;
};

}  // namespace varve
