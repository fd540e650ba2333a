// How the event loop talks to the kernel: through io_uring, or through epoll and threads.
#pragma once

#include <coroutine>
#include <memory>
#include <optional>
#include <utility>

#include "iouring/executor.h"
#include "iouring/io_request.h"
#include "iouring/result.h"

namespace varve {

/// A request on its way. It must stay where it is until `waiter` has been resumed.
struct PendingIo {
  void complete() { std::exchange(waiter, {}).resume(); }

  IoRequest request;
  std::coroutine_handle<> waiter;
  int result = 0;
};

class Backend {
 public:
  Backend() = default;
  Backend(const Backend&) = delete;
  Backend& operator=(const Backend&) = delete;
  virtual ~Backend() = default;

  /// A descriptor may have one send and one other request for a socket or for input at a time.
  virtual void start(PendingIo& pending) = 0;
  /// Asks that a request end with ECANCELED. It may still succeed.
  virtual void cancel(PendingIo& pending) = 0;
  /// Makes a write to this eventfd end wait(). It is always the same one, and nobody reads it.
  virtual void watch_doorbell(int eventfd) = 0;

  /// Submits what has been started. If nothing has finished, waits as Executor::poll() does.
  virtual void wait(std::optional<Instant> deadline) = 0;
  /// Completes the requests that have finished.
  virtual void complete_finished() = 0;
};

/// A failure says why io_uring cannot be used.
[[nodiscard]] Result<std::unique_ptr<Backend>> make_uring_backend();
[[nodiscard]] Result<std::unique_ptr<Backend>> make_epoll_backend();

}  // namespace varve
