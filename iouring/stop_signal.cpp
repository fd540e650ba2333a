#include "iouring/stop_signal.h"

#include <poll.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <cerrno>
#include <tuple>

namespace varve {
namespace {

bool has_disposition(int number, sighandler_t disposition) {
  struct sigaction action{};
  return sigaction(number, nullptr, &action) == 0 && action.sa_handler == disposition;
}

void ignore_unless_handled(int number) {
  if (has_disposition(number, SIG_DFL)) std::ignore = std::signal(number, SIG_IGN);
}

}  // namespace

sigset_t stop_signals() {
  sigset_t signals{};
  sigemptyset(&signals);
  for (const int number : {SIGTERM, SIGINT, SIGQUIT, SIGXCPU, SIGPWR}) sigaddset(&signals, number);
  if (!has_disposition(SIGHUP, SIG_IGN)) sigaddset(&signals, SIGHUP);
  return signals;
}

void ignore_stray_signals() {
  for (const int number : {SIGPIPE, SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGIO, SIGSTKFLT,
                           SIGXFSZ, SIGTTOU}) {
    ignore_unless_handled(number);
  }
  for (int number = SIGRTMIN; number <= SIGRTMAX; ++number) ignore_unless_handled(number);
}

Result<std::unique_ptr<StopSignal>> StopSignal::create(Ring& ring, const sigset_t& signals) {
  Descriptor descriptor(signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK));
  if (!descriptor) return system_failure(errno, "watch for signals");
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return std::make_unique<StopSignal>(ring, std::move(descriptor));
}

bool StopSignal::is_pending() const {
  pollfd signals{signals_.get(), POLLIN, 0};
  return ::poll(&signals, 1, 0) > 0;
}

Task<int> StopSignal::wait() {
  while (!cancelled_) {
    signalfd_siginfo signal{};
    if (::read(signals_.get(), &signal, sizeof(signal)) > 0) {
      co_return static_cast<int>(signal.ssi_signo);
    }
    co_await readable_.await_input(signals_.get());
  }
  co_return 0;
}

void StopSignal::cancel() {
  cancelled_ = true;
  readable_.cancel();
}

}  // namespace varve
