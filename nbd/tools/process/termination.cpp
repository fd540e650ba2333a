#include "nbd/tools/process/termination.h"

#include <csignal>
#include <cstdlib>

#include "iouring/stop_signal.h"

namespace varve {

Termination::Termination(std::function<void()> final_report, std::chrono::seconds grace_time)
    : final_report_(std::move(final_report)), grace_time_(grace_time) {
  const sigset_t signals = stop_signals();
  ::pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  watcher_ = std::thread([this] { watch(); });
}

Termination::~Termination() {
  {
    const std::scoped_lock lock(mutex_);
    is_over_ = true;
    changed_.notify_all();
    if (!is_requested_) ::pthread_kill(watcher_.native_handle(), SIGINT);
  }
  watcher_.join();
}

void Termination::watch() {
  const sigset_t signals = stop_signals();
  int number = 0;
  ::sigwait(&signals, &number);
  std::unique_lock lock(mutex_);
  is_requested_ = true;
  changed_.notify_all();
  if (changed_.wait_for(lock, grace_time_, [this] { return is_over_; })) return;
  final_report_();
  std::_Exit(EXIT_SUCCESS);
}

bool Termination::is_requested() {
  const std::scoped_lock lock(mutex_);
  return is_requested_;
}

void Termination::sleep(std::chrono::milliseconds duration) {
  std::unique_lock lock(mutex_);
  changed_.wait_for(lock, duration, [this] { return is_requested_; });
}

}  // namespace varve
