#include "iouring/ring.h"

#include <sched.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>

#include "iouring/privileges.h"
#include "iouring/workers.h"

namespace varve {
namespace {

constexpr int kMaxWorkerThreads = 8;

std::size_t worker_thread_limit() {
  cpu_set_t allowed;
  const bool known = sched_getaffinity(0, sizeof(allowed), &allowed) == 0;
  const int cores = known ? CPU_COUNT(&allowed) : kMaxWorkerThreads;
  return static_cast<std::size_t>(std::clamp(cores, 2, kMaxWorkerThreads));
}

}  // namespace

Result<std::unique_ptr<Ring>> Ring::create() {
  become_io_flusher();
  Descriptor doorbell(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!doorbell) return system_failure(errno, "make an eventfd");
  std::unique_ptr<Ring> ring(new Ring(
      std::make_unique<Workers>(std::move(doorbell), worker_thread_limit(), "varve-worker")));
  VARVE_TRY(ring->choose_backend());
  return ring;
}

Ring::Ring(std::unique_ptr<Workers> workers) : workers_(std::move(workers)) {}

Ring::~Ring() = default;

Result<> Ring::choose_backend() {
  const char* const variable = secure_getenv("VARVE_BACKEND");
  const std::string wanted = variable != nullptr ? variable : "";
  if (!wanted.empty() && wanted != "io_uring" && wanted != "epoll") {
    return fail(Errc::invalid, "VARVE_BACKEND is {}; set it to io_uring or epoll, or unset it",
                quote_path(wanted));
  }
  Result<std::unique_ptr<Backend>> backend =
      wanted == "epoll" ? make_epoll_backend() : make_uring_backend();
  if (!backend && wanted == "io_uring") {
    return fail(backend.error().code, "{}; unset VARVE_BACKEND to run without io_uring",
                backend.error().message);
  }
  if (!backend && wanted.empty()) {
    reason_for_fallback_ = backend.error().message;
    backend = make_epoll_backend();
  }
  if (!backend) return failure_of(backend);
  backend_ = std::move(*backend);
  return {};
}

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
    backend_->watch_doorbell(workers_->doorbell());
    if (!workers_->may_loop_sleep()) deadline = Instant::min();
  }
  backend_->wait(deadline);
  if (workers_->is_busy()) workers_->resume_finished();
  backend_->complete_finished();
}

}  // namespace varve
