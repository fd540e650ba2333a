// The real event loop: one io_uring, entered at most once a turn, and worker threads.
#pragma once

#include <memory>

#include "iouring/executor.h"
#include "iouring/result.h"

struct io_uring;
struct io_uring_sqe;

namespace varve {

class Workers;

/// Only the thread that made a Ring may use it. It must outlive everything that was given it.
class Ring final : public Executor {
 public:
  class Operation;

  /// Also calls become_io_flusher().
  [[nodiscard]] static Result<std::unique_ptr<Ring>> create();
  ~Ring() override;

  [[nodiscard]] Instant now() const override;
  [[nodiscard]] WallTime wall_time() const override;
  [[nodiscard]] std::uint64_t random() override;
  Task<> offload(std::function<void()> work) override;
  [[nodiscard]] std::size_t worker_count() const override;

 private:
  Ring(std::unique_ptr<io_uring> ring, std::unique_ptr<Workers> workers);

  void poll(std::optional<Instant> deadline) override;
  void enter(std::optional<Instant> deadline);
  void watch_workers();
  void resume_completed();
  [[nodiscard]] io_uring_sqe* next_entry();

  std::unique_ptr<io_uring> ring_;
  std::unique_ptr<Workers> workers_;
  bool watching_workers_ = false;
};

/// One request to the kernel at a time:
///
///   io_uring_prep_fsync(operation.prepare(), fd, 0);
///   const int result = co_await operation.result();
class Ring::Operation {
 public:
  explicit Operation(Ring& ring) : ring_(ring) {}
  Operation(const Operation&) = delete;
  Operation& operator=(const Operation&) = delete;
  ~Operation() { VARVE_ASSERT(!is_pending()); }

  /// Fill the entry and await result() before anything else touches the ring.
  [[nodiscard]] io_uring_sqe* prepare() { return entry_ = ring_.next_entry(); }

  /// What the system call would have returned, or the negated error number.
  [[nodiscard]] auto result() {
    struct Completion : std::suspend_always {
      explicit Completion(Operation& owner) : operation(&owner) {}
      void await_suspend(std::coroutine_handle<> self) const { operation->begin(self); }
      int await_resume() const { return operation->result_; }
      Operation* operation;
    };
    return Completion(*this);
  }

  [[nodiscard]] bool is_pending() const { return static_cast<bool>(waiter_); }
  /// Asks the kernel to end a pending request with ECANCELED. It may still succeed.
  void cancel();

 private:
  friend class Ring;
  void begin(std::coroutine_handle<> waiter);

  Ring& ring_;
  io_uring_sqe* entry_ = nullptr;
  std::coroutine_handle<> waiter_;
  int result_ = 0;
};

}  // namespace varve
