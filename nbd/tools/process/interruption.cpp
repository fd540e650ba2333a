#include "nbd/tools/process/interruption.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstring>

#include "iouring/descriptor.h"
#include "iouring/stop_signal.h"

namespace varve {
namespace {

constexpr unsigned kSecondsToNotice = 5;

struct SignalState {
  std::atomic<int> number = 0;
  /// Readable once a signal has come.
  std::atomic<int> event = -1;
  /// A duplicate, so that the number cannot come to stand for another socket.
  std::atomic<int> socket = -1;
};

SignalState& signal_state() {
  static constinit SignalState state;
  return state;
}

void note_signal(int number) {
  SignalState& state = signal_state();
  if (int none = 0; !state.number.compare_exchange_strong(none, number)) return;
  const int saved_errno = errno;
  ::alarm(kSecondsToNotice);
  ::eventfd_write(state.event, 1);
  ::shutdown(state.socket, SHUT_RDWR);
  errno = saved_errno;
}

/// Without SA_RESTART, so that a write to a full pipe returns.
void set_handler(int number, void (*handler)(int)) {
  struct sigaction action{};
  action.sa_handler = handler;
  ::sigaction(number, &action, nullptr);
}

}  // namespace

Result<> catch_interruptions() {
  signal_state().event = ::eventfd(0, EFD_CLOEXEC);
  if (signal_state().event < 0) return system_failure(errno, "prepare for signals");
  set_handler(SIGALRM, [](int /*number*/) { end_if_interrupted(); });
  const sigset_t signals = stop_signals();
  for (int number = 1; number < NSIG; ++number) {
    if (sigismember(&signals, number) != 1) continue;
    struct sigaction before{};
    ::sigaction(number, nullptr, &before);
    if (before.sa_handler != SIG_IGN) set_handler(number, note_signal);
  }
  return {};
}

Result<> check_not_interrupted() {
  const int number = signal_state().number;
  if (number == 0) return {};
  ::alarm(0);
  return fail(Errc::io, "interrupted by SIG{}", ::sigabbrev_np(number));
}

Result<> wait_until_ready(int descriptor, short events) {
  std::array<pollfd, 2> waiting{{{descriptor, events, 0}, {signal_state().event, POLLIN, 0}}};
  ::poll(waiting.data(), waiting.size(), -1);
  return check_not_interrupted();
}

Result<> shut_down_on_interruption(int socket) {
  signal_state().socket = ::fcntl(socket, F_DUPFD_CLOEXEC, 0);
  if (signal_state().socket < 0) return system_failure(errno, "prepare for signals");
  return check_not_interrupted();
}

void end_if_interrupted() {
  const int number = signal_state().number;
  if (number == 0) return;
  set_handler(number, SIG_DFL);
  ::kill(::getpid(), number);
}

}  // namespace varve
