// The real event loop: a backend that talks to the kernel, and worker threads.
#pragma once

#include <memory>
#include <string>

#include "iouring/backend.h"
#include "iouring/executor.h"
#include "iouring/result.h"

namespace varve {

class Workers;

/// Only the thread that made a Ring may use it. It must outlive everything that was given it.
class Ring final : public Executor {
 public:
  class Operation;

  /// Uses the backend that VARVE_BACKEND names, or else io_uring if that works, or else epoll.
  /// Also calls become_io_flusher().
  [[nodiscard]] static Result<std::unique_ptr<Ring>> create();
  ~Ring() override;

  /// Why io_uring could not be used, if it was tried in vain.
  [[nodiscard]] const std::optional<std::string>& reason_for_fallback() const {
    return reason_for_fallback_;
  }

  [[nodiscard]] Instant now() const override;
  [[nodiscard]] WallTime wall_time() const override;
  [[nodiscard]] std::uint64_t random() override;
  Task<> offload(std::function<void()> work) override;
  [[nodiscard]] std::size_t worker_count() const override;

 private:
  explicit Ring(std::unique_ptr<Workers> workers);

  [[nodiscard]] Result<> choose_backend();
  void poll(std::optional<Instant> deadline) override;

  std::unique_ptr<Backend> backend_;
  std::unique_ptr<Workers> workers_;
  std::optional<std::string> reason_for_fallback_;
};

/// One request to the kernel at a time.
class Ring::Operation {
 public:
  explicit Operation(Ring& ring) : ring_(ring) {}
  Operation(const Operation&) = delete;
  Operation& operator=(const Operation&) = delete;
  ~Operation() { VARVE_ASSERT(!is_pending()); }

  /// Await it for what the system call returns, or the negated error number.
  [[nodiscard]] auto run(const IoRequest& request) {
    struct Completion : std::suspend_always {
      explicit Completion(Operation& owner) : operation(&owner) {}
      void await_suspend(std::coroutine_handle<> self) const {
        operation->pending_.waiter = self;
        operation->ring_.backend_->start(operation->pending_);
      }
      int await_resume() const { return operation->pending_.result; }
      Operation* operation;
    };
    VARVE_ASSERT(!is_pending());
    pending_.request = request;
    return Completion(*this);
  }
  /// The descriptor may turn out not to be readable after all.
  [[nodiscard]] auto await_input(int descriptor) { return run({.descriptor = descriptor}); }

  [[nodiscard]] bool is_pending() const { return static_cast<bool>(pending_.waiter); }
  /// Asks that a pending request end with ECANCELED. It may still succeed.
  void cancel() {
    if (is_pending()) ring_.backend_->cancel(pending_);
  }

 private:
  Ring& ring_;
  PendingIo pending_;
};

}  // namespace varve
