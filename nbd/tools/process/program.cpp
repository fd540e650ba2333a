#include "nbd/tools/process/program.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>

#include "iouring/buffer.h"
#include "iouring/small_file.h"
#include "iouring/stop_signal.h"

namespace varve {
namespace {

constexpr std::size_t kMostOutputShown = 400;

/// Gives an error number. Users' PATH often lacks the folders of system programs.
int spawn_from_any_folder(pid_t& pid, std::vector<std::string>& command,
                          const posix_spawn_file_actions_t& files,
                          const posix_spawnattr_t& attributes) {
  const std::vector<char*> argv = pointers_to(command);
  int result = ENOENT;
  for (const char* folder : {"", "/usr/sbin/", "/sbin/"}) {
    if (result != ENOENT) break;
    const std::string program = folder + command.front();
    result = ::posix_spawnp(&pid, program.c_str(), &files, &attributes, argv.data(), environ);
  }
  return result;
}

}  // namespace

std::vector<char*> pointers_to(std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (std::string& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  return pointers;
}

Result<Program> Program::start(std::vector<std::string> command, const Descriptor& passed,
                               bool ignores_stops) {
  Descriptor output(::memfd_create("output", MFD_CLOEXEC));
  if (!output) return system_failure(errno, "run", command.front());
  // While it is ignored, no exit status is kept.
  std::ignore = std::signal(SIGCHLD, SIG_DFL);

  posix_spawn_file_actions_t files{};
  ::posix_spawn_file_actions_init(&files);
  ::posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  ::posix_spawn_file_actions_adddup2(&files, output.get(), STDOUT_FILENO);
  ::posix_spawn_file_actions_adddup2(&files, output.get(), STDERR_FILENO);
  if (passed) ::posix_spawn_file_actions_adddup2(&files, passed.get(), kPassedDescriptor);
  ::posix_spawn_file_actions_addclosefrom_np(&files, kPassedDescriptor + (passed ? 1 : 0));
  sigset_t blocked = stop_signals();
  if (!ignores_stops) sigemptyset(&blocked);
  posix_spawnattr_t attributes{};
  ::posix_spawnattr_init(&attributes);
  ::posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK);
  ::posix_spawnattr_setsigmask(&attributes, &blocked);

  pid_t pid = 0;
  const int result = spawn_from_any_folder(pid, command, files, attributes);
  ::posix_spawnattr_destroy(&attributes);
  ::posix_spawn_file_actions_destroy(&files);
  if (result == ENOENT) return fail(Errc::not_found, "{} is not installed", command.front());
  if (result != 0) return system_failure(result, "run", command.front());
  return Program(command.front(), pid, std::move(output));
}

bool Program::has_ended() const {
  siginfo_t child{};
  return ::waitid(P_PID, static_cast<id_t>(pid_), &child, WEXITED | WNOHANG | WNOWAIT) != 0 ||
         child.si_pid != 0;
}

void Program::kill() const { ::kill(pid_, SIGKILL); }

Result<> Program::wait() const {
  int status = 0;
  while (::waitpid(pid_, &status, 0) < 0) {
    if (errno != EINTR) return system_failure(errno, "wait for", name_);
  }
  if (status == 0) return {};
  ::lseek(output_.get(), 0, SEEK_SET);
  std::string text = read_text(output_, kMostOutputShown).value_or("");
  // A usage text may follow the cause.
  text.resize(std::min({text.size(), text.find("\nUsage:"), kMostOutputShown}));
  std::ranges::replace(text, '\n', ' ');
  text.erase(text.find_last_not_of(' ') + 1);
  return fail(Errc::io, "{}", text.empty() ? name_ + " failed without a message" : text);
}

Result<> run_to_end(std::vector<std::string> command, const Descriptor& passed) {
  return Program::start(std::move(command), passed).and_then(&Program::wait);
}

bool is_running_varve(pid_t pid) {
  return program_of(pid) == "varve" && !ProcessHandle(pid).await_end({});
}

ProcessHandle::ProcessHandle(pid_t pid)
    : process_(static_cast<int>(::syscall(SYS_pidfd_open, pid, 0))) {}

void ProcessHandle::signal(int number) const {
  ::syscall(SYS_pidfd_send_signal, process_.get(), number, nullptr, 0);
}

bool ProcessHandle::await_end(std::chrono::milliseconds limit) const {
  pollfd ended{process_.get(), POLLIN, 0};
  return !process_ || ::poll(&ended, 1, static_cast<int>(limit.count())) > 0;
}

}  // namespace varve
