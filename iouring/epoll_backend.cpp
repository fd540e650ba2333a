// The backend for hosts without io_uring. Sockets are served by the loop's own thread, which waits
// for them with epoll, and files by a pool of threads.
//
// Nothing tells the backend that a descriptor has been closed. Each is therefore armed for one
// event at a time, and an event that nobody waits for any more is ignored.
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <limits>
#include <vector>

#include "iouring/backend.h"
#include "iouring/descriptor.h"
#include "iouring/workers.h"

namespace varve {
namespace {

/// So many requests can be at the disk at once.
constexpr std::size_t kFileThreads = 16;
constexpr std::size_t kEventsPerTurn = 256;
/// Stands for a descriptor in the events of doorbells.
constexpr int kDoorbellEvent = -1;

class EpollBackend final : public Backend {
 public:
  EpollBackend(Descriptor epoll, Descriptor doorbell)
      : epoll_(std::move(epoll)), file_threads_(std::move(doorbell), kFileThreads, "varve-file") {}

  void start(PendingIo& pending) override {
    if (pending.request.is_for_file()) {
      perform_on_thread(pending);
    } else {
      started_.push_back(&pending);
    }
  }

  void cancel(PendingIo& pending) override {
    if (pending.request.is_for_file()) return;
    if (PendingIo*& parked = place_of(pending); parked == &pending) {
      parked = nullptr;
    } else if (std::erase(started_, &pending) == 0) {
      return;
    }
    finish(pending, -ECANCELED);
  }

  void watch_doorbell(int eventfd) override { doorbell_ = eventfd; }

  void wait(std::optional<Instant> deadline) override {
    for (PendingIo* pending : started_) {
      if (pending->request.kind == IoRequest::Kind::await_input || !attempt(*pending)) {
        place_of(*pending) = pending;
        arm(pending->request.descriptor);
      }
    }
    started_.clear();
    if (!finished_.empty()) deadline = Instant::min();
    if (deadline != Instant::min() && !prepare_to_sleep()) deadline = Instant::min();
    const int count = wait_for_events(deadline);
    VARVE_ASSERT(count >= 0 || errno == EINTR);
    for (const epoll_event& event :
         std::span(events_).first(static_cast<std::size_t>(std::max(count, 0)))) {
      if (event.data.fd != kDoorbellEvent) serve(event);
    }
  }

  void complete_finished() override {
    if (file_threads_.is_busy()) file_threads_.resume_finished();
    completing_.swap(finished_);
    for (PendingIo* pending : completing_) pending->complete();
    completing_.clear();
  }

 private:
  /// The requests that wait for one descriptor.
  struct Parked {
    PendingIo* input = nullptr;
    PendingIo* output = nullptr;
  };

  Detached perform_on_thread(PendingIo& pending) {
    int result = 0;
    const std::function<void()> work = [&] { result = pending.request.perform(); };
    co_await file_threads_.run(work);
    finish(pending, result);
  }

  void finish(PendingIo& pending, int result) {
    pending.result = result;
    finished_.push_back(&pending);
  }

  /// False if the socket is not ready.
  bool attempt(PendingIo& pending) {
    const int result = pending.request.perform();
    if (result != -EAGAIN) finish(pending, result);
    return result != -EAGAIN;
  }

  Parked& parked_at(int descriptor) {
    const auto index = static_cast<std::size_t>(descriptor);
    if (index >= parked_.size()) parked_.resize(index + 1);
    return parked_[index];
  }

  PendingIo*& place_of(const PendingIo& pending) {
    Parked& parked = parked_at(pending.request.descriptor);
    return pending.request.kind == IoRequest::Kind::send ? parked.output : parked.input;
  }

  void arm(int descriptor) {
    Parked& parked = parked_at(descriptor);
    epoll_event event{.events = EPOLLONESHOT, .data = {.fd = descriptor}};
    if (parked.input != nullptr) event.events |= EPOLLIN;
    if (parked.output != nullptr) event.events |= EPOLLOUT;
    if (event.events == EPOLLONESHOT) return;
    if (epoll_ctl(epoll_.get(), EPOLL_CTL_MOD, descriptor, &event) == 0) return;
    if (errno == ENOENT && epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, descriptor, &event) == 0) return;
    const int result = -errno;
    for (PendingIo** place : {&parked.input, &parked.output}) {
      if (*place != nullptr) finish(*std::exchange(*place, nullptr), result);
    }
  }

  void serve(const epoll_event& event) {
    Parked& parked = parked_at(event.data.fd);
    const auto serve_if = [&](std::uint32_t wanted, PendingIo*& place) {
      const bool is_ready = (event.events & (wanted | EPOLLERR | EPOLLHUP)) != 0;
      if (place != nullptr && is_ready && attempt(*place)) place = nullptr;
    };
    serve_if(EPOLLIN, parked.input);
    serve_if(EPOLLOUT, parked.output);
    arm(event.data.fd);
  }

  /// False if the loop must not sleep, because it might not be woken.
  bool prepare_to_sleep() {
    if (doorbell_ && !listen_to(*doorbell_, hears_workers_)) return false;
    if (!file_threads_.is_busy()) return true;
    return listen_to(file_threads_.doorbell(), hears_files_) && file_threads_.may_loop_sleep();
  }

  /// An edge comes with every write to an eventfd, so its count never has to be read.
  bool listen_to(int eventfd, bool& is_heard) {
    epoll_event event{.events = EPOLLIN | EPOLLET, .data = {.fd = kDoorbellEvent}};
    is_heard = is_heard || epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, eventfd, &event) == 0;
    return is_heard;
  }

  /// epoll_wait() counts in milliseconds, so it ends early, and ppoll() waits for the rest.
  int wait_for_events(std::optional<Instant> deadline) {
    std::int64_t milliseconds = deadline ? 0 : -1;
    if (deadline && *deadline != Instant::min()) {
      const Duration left = *deadline - std::chrono::steady_clock::now();
      milliseconds = std::clamp<std::int64_t>(left / std::chrono::milliseconds(1), 0,
                                              std::numeric_limits<int>::max());
      if (milliseconds == 0 && left > Duration::zero()) {
        pollfd events{epoll_.get(), POLLIN, 0};
        const timespec timeout{.tv_sec = 0, .tv_nsec = left.count()};
        if (ppoll(&events, 1, &timeout, nullptr) == 0) return 0;
      }
    }
    return epoll_wait(epoll_.get(), events_.data(), kEventsPerTurn, static_cast<int>(milliseconds));
  }

  Descriptor epoll_;
  Workers file_threads_;
  std::optional<int> doorbell_;
  bool hears_workers_ = false;
  bool hears_files_ = false;
  /// Tried at the end of the turn, as io_uring would.
  std::vector<PendingIo*> started_;
  /// By descriptor.
  std::vector<Parked> parked_;
  std::vector<PendingIo*> finished_;
  std::vector<PendingIo*> completing_;
  std::array<epoll_event, kEventsPerTurn> events_{};
};

}  // namespace

Result<std::unique_ptr<Backend>> make_epoll_backend() {
  Descriptor epoll(epoll_create1(EPOLL_CLOEXEC));
  if (!epoll) return system_failure(errno, "set up epoll");
  Descriptor doorbell(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!doorbell) return system_failure(errno, "make an eventfd");
  return std::make_unique<EpollBackend>(std::move(epoll), std::move(doorbell));
}

}  // namespace varve
