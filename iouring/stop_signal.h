// The signals that ask a process to stop, as something to await.
#pragma once

#include <csignal>
#include <memory>

#include "iouring/descriptor.h"
#include "iouring/ring.h"

namespace varve {

/// SIGTERM, SIGINT, SIGQUIT, SIGXCPU and SIGPWR, and SIGHUP unless it is ignored, as under nohup.
[[nodiscard]] sigset_t stop_signals();

/// Ignores every other signal that would end the process although it is no fault, such as SIGPIPE
/// and SIGUSR1, and SIGTTOU, which would suspend it for writing to its terminal.
void ignore_stray_signals();

class StopSignal {
 public:
  /// Blocks the signals in this thread for good. One that comes before wait() is kept for it.
  [[nodiscard]] static Result<std::unique_ptr<StopSignal>> create(
      Ring& ring, const sigset_t& signals = stop_signals());
  StopSignal(Ring& ring, Descriptor signals) : signals_(std::move(signals)), readable_(ring) {}

  /// True if a signal has come that wait() has not taken.
  [[nodiscard]] bool is_pending() const;
  /// Returns the number of the next signal, or 0 after cancel(). One caller at a time.
  Task<int> wait();
  void cancel();

 private:
  Descriptor signals_;
  Ring::Operation readable_;
  bool cancelled_ = false;
};

}  // namespace varve
