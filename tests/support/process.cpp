#include "tests/support/process.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <ostream>
#include <stdexcept>
#include <thread>

#include "tests/support/scratch_dir.h"

namespace varve::test {
namespace {

constexpr int kNotFoundStatus = 127;
constexpr int kSignalStatusBase = 128;

std::string captured(const Descriptor& file) {
  return read_file(fmt::format("/proc/self/fd/{}", file.get()));
}

/// Runs between fork and exec, so it must not allocate.
[[noreturn]] void become(char* const* argv, pid_t parent, int out, int err) {
  ::prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (::getppid() != parent) ::_exit(kNotFoundStatus);
  ::dup2(::open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
  ::dup2(out, STDOUT_FILENO);
  ::dup2(err, STDERR_FILENO);
  ::execvp(argv[0], argv);
  ::_exit(kNotFoundStatus);
}

}  // namespace

std::ostream& operator<<(std::ostream& stream, const Outcome& outcome) {
  return stream << "status " << outcome.status << "\nstdout: " << outcome.out
                << "\nstderr: " << outcome.err;
}

Process::Process(Arguments arguments)
    : arguments_(std::move(arguments)),
      out_(::memfd_create("stdout", MFD_CLOEXEC), "memfd_create"),
      err_(::memfd_create("stderr", MFD_CLOEXEC), "memfd_create") {
  checked(::fcntl(out_.get(), F_SETFL, O_APPEND), "fcntl");
  checked(::fcntl(err_.get(), F_SETFL, O_APPEND), "fcntl");
  std::vector<char*> argv(arguments_.size() + 1);
  std::ranges::transform(arguments_, argv.begin(), [](std::string& word) { return word.data(); });
  const pid_t parent = ::getpid();
  pid_ = checked(::fork(), "fork");
  if (pid_ == 0) become(argv.data(), parent, out_.get(), err_.get());
}

Process::~Process() {
  signal(SIGKILL);
  reap(0);
}

bool Process::reap(int wait_flags) {
  int raw = 0;
  if (!status_ && ::waitpid(pid_, &raw, wait_flags) == pid_) {
    status_ = WIFEXITED(raw) ? WEXITSTATUS(raw) : kSignalStatusBase + WTERMSIG(raw);
  }
  return status_.has_value();
}

bool Process::running() { return !reap(WNOHANG); }

void Process::signal(int number) {
  if (running()) ::kill(pid_, number);
}

Outcome Process::wait(std::chrono::seconds limit) {
  if (!eventually([this] { return !running(); }, limit)) {
    throw std::runtime_error(fmt::format("`{}` still runs after {} s\n{}{}",
                                         fmt::join(arguments_, " "), limit.count(), out(), err()));
  }
  return {status_.value_or(0), out(), err()};
}

std::string Process::out() const { return captured(out_); }

std::string Process::err() const { return captured(err_); }

Outcome run(Arguments arguments, std::chrono::seconds limit) {
  return Process(std::move(arguments)).wait(limit);
}

std::string must_run(const Arguments& arguments, std::chrono::seconds limit) {
  Outcome outcome = run(arguments, limit);
  if (outcome.status != 0) {
    throw std::runtime_error(fmt::format("`{}` ended with status {}\n{}{}",
                                         fmt::join(arguments, " "), outcome.status, outcome.out,
                                         outcome.err));
  }
  return std::move(outcome.out);
}

Arguments operator+(Arguments front, const Arguments& back) {
  front.insert(front.end(), back.begin(), back.end());
  return front;
}

bool eventually(const std::function<bool()>& condition, std::chrono::seconds limit) {
  const auto start = std::chrono::steady_clock::now();
  while (!condition()) {
    const auto waited = std::chrono::steady_clock::now() - start;
    if (waited > limit) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(1) + waited / 50);
  }
  return true;
}

}  // namespace varve::test
