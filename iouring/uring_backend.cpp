// One io_uring, entered at most once a turn.
#include <liburing.h>
#include <poll.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "iouring/backend.h"

namespace varve {
namespace {

constexpr unsigned kSubmissionEntries = 512;
constexpr unsigned kCompletionEntries = 4096;

/// The tags of entries that belong to no request.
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
                  "io_uring is denied, by a seccomp profile or by kernel.io_uring_disabled");
    case ENOSYS:
      return fail(Errc::unsupported,
                  "io_uring is missing from this kernel, or hidden by a seccomp profile");
    case EINVAL:
      return fail(Errc::unsupported, "this kernel's io_uring is too old");
    case ENOMEM:
      return fail(Errc::io, "io_uring cannot lock memory for its queues under this 'ulimit -l'");
    default:
      return system_failure(error_number, "set up io_uring");
  }
}

/// These mean that the next turn should try again.
bool is_passing_failure(int result) {
  return result == -EINTR || result == -ETIME || result == -EAGAIN || result == -EBUSY ||
         result == -ENOMEM;
}

/// A single buffer spares the kernel the copy of a message header.
void prepare_transfer(io_uring_sqe* entry, const IoRequest& request) {
  const bool sends = request.kind == IoRequest::Kind::send;
  const iovec& first = *request.message->msg_iov;
  if (request.message->msg_iovlen > 1 && sends) {
    io_uring_prep_sendmsg(entry, request.descriptor, request.message, MSG_NOSIGNAL);
  } else if (request.message->msg_iovlen > 1) {
    io_uring_prep_recvmsg(entry, request.descriptor, request.message, 0);
  } else if (sends) {
    io_uring_prep_send(entry, request.descriptor, first.iov_base, first.iov_len, MSG_NOSIGNAL);
  } else {
    io_uring_prep_recv(entry, request.descriptor, first.iov_base, first.iov_len, 0);
  }
}

void prepare_entry(io_uring_sqe* entry, const IoRequest& request) {
  const int descriptor = request.descriptor;
  const auto length = static_cast<unsigned>(request.length);
  switch (request.kind) {
    case IoRequest::Kind::read:
      io_uring_prep_read(entry, descriptor, const_cast<void*>(request.data), length,
                         request.offset);
      break;
    case IoRequest::Kind::write:
      io_uring_prep_write(entry, descriptor, request.data, length, request.offset);
      entry->rw_flags = request.flags;
      break;
    case IoRequest::Kind::sync:
      io_uring_prep_fsync(entry, descriptor, IORING_FSYNC_DATASYNC);
      break;
    case IoRequest::Kind::allocate:
      io_uring_prep_fallocate(entry, descriptor, request.flags, static_cast<off_t>(request.offset),
                              static_cast<off_t>(request.length));
      break;
    case IoRequest::Kind::receive:
    case IoRequest::Kind::send:
      prepare_transfer(entry, request);
      break;
    case IoRequest::Kind::await_input:
      io_uring_prep_poll_add(entry, descriptor, POLLIN);
      break;
  }
}

class UringBackend final : public Backend {
 public:
  explicit UringBackend(const io_uring& ring) : ring_(ring) {}
  ~UringBackend() override { io_uring_queue_exit(&ring_); }

  void start(PendingIo& pending) override {
    io_uring_sqe* entry = next_entry();
    prepare_entry(entry, pending.request);
    io_uring_sqe_set_data(entry, &pending);
  }

  // Entries are submitted in order, so this cannot hit a later request at the same address.
  void cancel(PendingIo& pending) override {
    io_uring_sqe* entry = next_entry();
    io_uring_prep_cancel(entry, &pending, 0);
    io_uring_sqe_set_data64(entry, kUnawaitedTag);
  }

  // A multishot poll fires at every write to the eventfd, so its count never has to be read.
  void watch_doorbell(int eventfd) override {
    if (std::exchange(watches_doorbell_, true)) return;
    io_uring_sqe* entry = next_entry();
    io_uring_prep_poll_multishot(entry, eventfd, POLLIN);
    io_uring_sqe_set_data64(entry, kDoorbellTag);
  }

  void wait(std::optional<Instant> deadline) override {
    int result = 0;
    if (!deadline) {
      result = io_uring_submit_and_wait(&ring_, 1);
    } else if (*deadline == Instant::min()) {
      // With nothing to submit, liburing enters the kernel only if that has flagged completions.
      result = io_uring_sq_ready(&ring_) > 0 ? io_uring_submit_and_get_events(&ring_)
                                             : io_uring_submit(&ring_);
    } else {
      const Duration left =
          std::max(*deadline - std::chrono::steady_clock::now(), Duration::zero());
      const auto seconds = std::chrono::floor<std::chrono::seconds>(left);
      __kernel_timespec timeout{.tv_sec = seconds.count(), .tv_nsec = (left - seconds).count()};
      io_uring_cqe* first = nullptr;
      result = io_uring_submit_and_wait_timeout(&ring_, &first, 1, &timeout, nullptr);
    }
    VARVE_ASSERT(result >= 0 || is_passing_failure(result));
  }

  void complete_finished() override {
    for (unsigned left = io_uring_cq_ready(&ring_); left > 0; --left) {
      io_uring_cqe* completion = nullptr;
      VARVE_ASSERT(io_uring_peek_cqe(&ring_, &completion) == 0);
      const std::uint64_t tag = completion->user_data;
      if (tag == kDoorbellTag) watches_doorbell_ = (completion->flags & IORING_CQE_F_MORE) != 0;
      auto* pending = static_cast<PendingIo*>(io_uring_cqe_get_data(completion));
      const int result = completion->res;
      io_uring_cqe_seen(&ring_, completion);
      if (tag == kDoorbellTag || tag == kUnawaitedTag) continue;
      pending->result = result;
      pending->complete();
    }
  }

 private:
  io_uring_sqe* next_entry() {
    while (true) {
      if (io_uring_sqe* entry = io_uring_get_sqe(&ring_)) return entry;
      const int result = io_uring_submit(&ring_);
      VARVE_ASSERT(result >= 0 || is_passing_failure(result));
    }
  }

  io_uring ring_;
  bool watches_doorbell_ = false;
};

}  // namespace

Result<std::unique_ptr<Backend>> make_uring_backend() {
  io_uring ring{};
  if (const int result = set_up_ring(ring); result < 0) return explain_setup_failure(-result);
  // A filter can allow the first of io_uring's system calls and still deny the second.
  if (const int result = io_uring_get_events(&ring); result < 0 && !is_passing_failure(result)) {
    io_uring_queue_exit(&ring);
    return explain_setup_failure(-result);
  }
  return std::make_unique<UringBackend>(ring);
}

}  // namespace varve
