#include "iouring/ring.h"

#include <liburing.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "iouring/privileges.h"
#include "iouring/workers.h"

namespace varve {
namespace {

constexpr unsigned kSubmissionEntries = 512;
constexpr unsigned kCompletionEntries = 4096;

/// The tags of entries that belong to no Operation.
constexpr std::uint64_t kUnawaitedTag = 0;
constexpr std::uint64_t kDoorbellTag = 1;

/// Best first: the kernel finishes requests only when we ask for them, all at once, or at least
/// without interrupting us.
constexpr std::array<unsigned, 3> kSetupFlags = {
    IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_TASKRUN_FLAG,
    IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG, 0};

int set_up_ring(io_uring& ring) {
  int result = -EINVAL;
  for (const unsigned flags : kSetupFlags) {
    io_uring_params parameters{};
    parameters.flags = flags | IORING_SETUP_CQSIZE;
    parameters.cq_entries = kCompletionEntries;
    result = io_uring_queue_init_params(kSubmissionEntries, &ring, &parameters);
    if (result != -EINVAL) break;
  }
  if (result == 0 && (ring.features & IORING_FEAT_CQE_SKIP) == 0) {
    io_uring_queue_exit(&ring);
    return -EINVAL;
  }
  return result;
}

Failure explain_setup_failure(int error_number) {
  switch (error_number) {
    case EPERM:
    case EACCES:
      return fail(Errc::not_permitted,
                  "io_uring is denied; run 'sysctl kernel.io_uring_disabled=0', or give the "
                  "container a seccomp profile that allows io_uring");
    case ENOSYS:
      return fail(
          Errc::unsupported,
          "io_uring is not available; use Linux 6.1 or later with CONFIG_IO_URING, and in a "
          "container a seccomp profile that allows io_uring");
    case EINVAL:
      return fail(Errc::unsupported, "this kernel's io_uring is too old; use Linux 6.1 or later");
    case ENOMEM:
      return fail(Errc::io, "io_uring cannot allocate memory for its queues; raise 'ulimit -l'");
    default:
      return system_failure(error_number, "set up io_uring");
  }
}

/// These mean that the next turn should try again.
bool is_passing_failure(int result) {
  return result == -EINTR || result == -ETIME || result == -EAGAIN || result == -EBUSY ||
         result == -ENOMEM;
}

}  // namespace

Result<std::unique_ptr<Ring>> Ring::create() {
  become_io_flusher();
  Descriptor doorbell(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!doorbell) return system_failure(errno, "make an eventfd");
  auto ring = std::make_unique<io_uring>();
  if (const int result = set_up_ring(*ring); result < 0) return explain_setup_failure(-result);
  // A filter can allow the first of io_uring's system calls and still deny the second.
  if (const int result = io_uring_get_events(ring.get());
      result < 0 && !is_passing_failure(result)) {
    io_uring_queue_exit(ring.get());
    return explain_setup_failure(-result);
  }
  return std::unique_ptr<Ring>(
      new Ring(std::move(ring), std::make_unique<Workers>(std::move(doorbell))));
}

Ring::Ring(std::unique_ptr<io_uring> ring, std::unique_ptr<Workers> workers)
    : ring_(std::move(ring)), workers_(std::move(workers)) {}

Ring::~Ring() { io_uring_queue_exit(ring_.get()); }

Instant Ring::now() const { return std::chrono::steady_clock::now(); }

WallTime Ring::wall_time() const {
  return std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
}

std::uint64_t Ring::random() {
  std::uint64_t value = 0;
  while (getrandom(&value, sizeof(value), 0) < 0) VARVE_ASSERT(errno == EINTR);
  return value;
}

Task<> Ring::offload(std::function<void()> work) { co_await workers_->run(work); }

std::size_t Ring::worker_count() const { return workers_->max_threads(); }

void Ring::poll(std::optional<Instant> deadline) {
  if (workers_->is_busy() && deadline != Instant::min()) {
    watch_workers();
    if (!workers_->may_loop_sleep()) deadline = Instant::min();
  }
  enter(deadline);
  if (workers_->is_busy()) workers_->resume_finished();
  resume_completed();
}

// A multishot poll fires at every write to the eventfd, so its count never has to be read.
void Ring::watch_workers() {
  if (std::exchange(watching_workers_, true)) return;
  io_uring_sqe* entry = next_entry();
  io_uring_prep_poll_multishot(entry, workers_->doorbell(), POLLIN);
  io_uring_sqe_set_data64(entry, kDoorbellTag);
}

void Ring::enter(std::optional<Instant> deadline) {
  int result = 0;
  if (!deadline) {
    result = io_uring_submit_and_wait(ring_.get(), 1);
  } else if (*deadline == Instant::min()) {
    // With nothing to submit, liburing enters the kernel only if that has flagged completions.
    result = io_uring_sq_ready(ring_.get()) > 0 ? io_uring_submit_and_get_events(ring_.get())
                                                : io_uring_submit(ring_.get());
  } else {
    const Duration left = std::max(*deadline - now(), Duration::zero());
    const auto seconds = std::chrono::floor<std::chrono::seconds>(left);
    __kernel_timespec timeout{.tv_sec = seconds.count(), .tv_nsec = (left - seconds).count()};
    io_uring_cqe* first = nullptr;
    result = io_uring_submit_and_wait_timeout(ring_.get(), &first, 1, &timeout, nullptr);
  }
  VARVE_ASSERT(result >= 0 || is_passing_failure(result));
}

void Ring::resume_completed() {
  for (unsigned left = io_uring_cq_ready(ring_.get()); left > 0; --left) {
    io_uring_cqe* completion = nullptr;
    VARVE_ASSERT(io_uring_peek_cqe(ring_.get(), &completion) == 0);
    const std::uint64_t tag = completion->user_data;
    if (tag == kDoorbellTag) watching_workers_ = (completion->flags & IORING_CQE_F_MORE) != 0;
    auto* operation = static_cast<Operation*>(io_uring_cqe_get_data(completion));
    const int result = completion->res;
    io_uring_cqe_seen(ring_.get(), completion);
    if (tag == kDoorbellTag || tag == kUnawaitedTag) continue;
    operation->result_ = result;
    std::exchange(operation->waiter_, {}).resume();
  }
}

io_uring_sqe* Ring::next_entry() {
  while (true) {
    if (io_uring_sqe* entry = io_uring_get_sqe(ring_.get())) return entry;
    const int result = io_uring_submit(ring_.get());
    VARVE_ASSERT(result >= 0 || is_passing_failure(result));
  }
}

void Ring::Operation::begin(std::coroutine_handle<> waiter) {
  VARVE_ASSERT(entry_ != nullptr && !is_pending());
  io_uring_sqe_set_data(std::exchange(entry_, nullptr), this);
  waiter_ = waiter;
}

// Entries are submitted in order, so this cannot hit a later request of the same Operation.
void Ring::Operation::cancel() {
  if (!is_pending()) return;
  io_uring_sqe* entry = ring_.next_entry();
  io_uring_prep_cancel(entry, this, 0);
  io_uring_sqe_set_data64(entry, kUnawaitedTag);
}

}  // namespace varve
