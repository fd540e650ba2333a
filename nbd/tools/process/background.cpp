#include "nbd/tools/process/background.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <syslog.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdlib>

#include "iouring/descriptor.h"
#include "iouring/small_file.h"

namespace varve {
namespace {

/// The child's report is one byte, this or an Errc, and then the text.
constexpr char kHasStarted = -1;
constexpr int kReportLine = STDERR_FILENO + 1;

void report_and_detach(char verdict, const std::string& text) {
  const std::string report = verdict + text;
  const Descriptor nothing(::open("/dev/null", O_RDWR | O_CLOEXEC));
  for (const int number : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    ::dup2(nothing.get(), number);
  }
  std::ignore = ::write(kReportLine, report.data(), report.size());
  ::close(kReportLine);
}

[[noreturn]] void be_child(int line, const std::function<Result<>(const OnStarted&)>& work) {
  ::setsid();
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  ::dup2(line, kReportLine);
  ::closefrom(kReportLine + 1);
  bool has_started = false;
  const Result<> outcome = work([&has_started](const std::string& text) {
    has_started = true;
    report_and_detach(kHasStarted, text);
  });
  if (!outcome && has_started) log_to_syslog(Severity::error, outcome.error().message);
  if (!outcome && !has_started) {
    report_and_detach(static_cast<char>(outcome.error().code), outcome.error().message);
  }
  std::_Exit(outcome ? EXIT_SUCCESS : EXIT_FAILURE);
}

sigset_t let_go_signal() {
  sigset_t signals{};
  sigemptyset(&signals);
  sigaddset(&signals, kLetGoSignal);
  return signals;
}

}  // namespace

Result<std::string> start_in_background(const std::function<Result<>(const OnStarted&)>& work) {
  std::array<int, 2> ends{};
  if (::pipe(ends.data()) != 0) return system_failure(errno, "make a pipe");
  const Descriptor reading(ends[0]);
  {
    const Descriptor writing(ends[1]);
    std::ignore = std::signal(SIGCHLD, SIG_IGN);  // Nobody will wait for it.
    const pid_t child = ::fork();
    if (child < 0) return system_failure(errno, "start a process");
    if (child == 0) be_child(writing.get(), work);
  }
  const std::string report = read_text(reading, SIZE_MAX).value_or("");
  if (report.empty()) return fail(Errc::io, "a background process ended before it was ready");
  if (report.front() == kHasStarted) return report.substr(1);
  return fail(static_cast<Errc>(report.front()), "{}", report.substr(1));
}

void follow_starter(pid_t starter) {
  const sigset_t signals = let_go_signal();
  ::pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::ignore = std::signal(kLetGoSignal, SIG_DFL);
  ::prctl(PR_SET_PDEATHSIG, kLetGoSignal);
  if (::getppid() != starter) ::kill(::getpid(), kLetGoSignal);
}

bool await_let_go(std::chrono::seconds limit) {
  const sigset_t signals = let_go_signal();
  const timespec timeout{.tv_sec = limit.count()};
  while (::sigtimedwait(&signals, nullptr, &timeout) < 0) {
    if (errno != EINTR) return false;
  }
  return true;
}

void log_to_syslog(Severity severity, const std::string& text) {
  constexpr std::array kPriorities{LOG_INFO, LOG_WARNING, LOG_ERR};
  ::openlog("varve", LOG_PID | LOG_CONS, LOG_DAEMON);
  ::syslog(kPriorities.at(raw(severity)), "%s", text.c_str());
}

}  // namespace varve
