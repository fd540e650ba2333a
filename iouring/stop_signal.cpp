#include "iouring/stop_signal.h"

#include <liburing.h>
#include <poll.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>

namespace varve {

Result<std::unique_ptr<StopSignal>> StopSignal::create(Ring& ring) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  Descriptor descriptor(signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK));
  if (!descriptor) return system_failure(errno, "watch for signals");
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return std::make_unique<StopSignal>(ring, std::move(descriptor));
}

Task<int> StopSignal::wait() {
  while (!cancelled_) {
    signalfd_siginfo signal{};
    if (::read(signals_.get(), &signal, sizeof(signal)) > 0) {
      co_return static_cast<int>(signal.ssi_signo);
    }
    io_uring_prep_poll_add(readable_.prepare(), signals_.get(), POLLIN);
    co_await readable_.result();
  }
  co_return 0;
}

void StopSignal::cancel() {
  cancelled_ = true;
  readable_.cancel();
}

}  // namespace varve
