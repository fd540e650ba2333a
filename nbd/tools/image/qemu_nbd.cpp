#include "nbd/tools/image/qemu_nbd.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <charconv>
#include <csignal>
#include <filesystem>

#include "nbd/tools/process/program.h"

namespace varve {
namespace {

/// Where socket activation expects the listening socket.
constexpr int kActivationDescriptor = 3;
/// Where the program finds a file that has no name yet.
constexpr int kImageDescriptor = 4;

/// The listener has room for one connection, and qemu-nbd takes only one: nobody else gets in.
bool connect_pair(const Descriptor& listener, const Descriptor& client) {
  sockaddr_un address{.sun_family = AF_UNIX};
  auto* name = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  return ::bind(listener.get(), name, sizeof address.sun_family) == 0 &&
         ::listen(listener.get(), 0) == 0 && ::getsockname(listener.get(), name, &size) == 0 &&
         ::connect(client.get(), name, size) == 0;
}

std::vector<std::string> command_for(const std::string& path, std::string_view driver) {
  if (driver != "vpc") return {"qemu-nbd", "--read-only", fmt::format("--format={}", driver), path};
  // qemu 7.2 would cut a VHD of VirtualBox, Azure or any other maker that it does not know down to
  // its cylinders, heads and sectors.
  std::string options = "driver=vpc,force_size_calc=current_size,file.filename=";
  for (const char letter : path) options.append(letter == ',' ? 2 : 1, letter);
  return {"qemu-nbd", "--read-only", "--image-opts", options};
}

}  // namespace

QemuNbd::~QemuNbd() {
  if (pid_ <= 0) return;
  ::kill(pid_, SIGKILL);
  ::waitpid(pid_, nullptr, 0);
}

Result<> QemuNbd::spawn(std::vector<std::string> arguments, int listener, int file) {
  constexpr std::size_t kPidDigits = 10;
  const std::string missing = arguments.front() + " is not installed; it is in qemu-utils";
  std::vector<std::string> environment{"LISTEN_PID=" + std::string(kPidDigits, '\0'),
                                       "LISTEN_FDS=1"};
  for (char** entry = environ; *entry != nullptr; ++entry) {
    if (!std::string_view(*entry).starts_with("LISTEN_")) environment.emplace_back(*entry);
  }
  char* const pid_end = environment.front().data() + environment.front().size();
  const std::vector<char*> argv = pointers_to(arguments);
  const std::vector<char*> envp = pointers_to(environment);

  log_ = Descriptor(::memfd_create("qemu", MFD_CLOEXEC));
  // Whoever started this process may have ignored it, and then no exit status is kept.
  std::ignore = std::signal(SIGCHLD, SIG_DFL);
  pid_ = log_ ? ::fork() : -1;
  if (pid_ < 0) return system_failure(errno, "start qemu-nbd");
  if (pid_ > 0) return {};
  ::prctl(PR_SET_PDEATHSIG, SIGKILL);
  std::to_chars(pid_end - kPidDigits, pid_end, ::getpid());
  ::dup2(log_.get(), STDOUT_FILENO);
  ::dup2(log_.get(), STDERR_FILENO);
  // Either may have the other's number now. One that is -1 stays closed.
  const std::array sources{::fcntl(listener, F_DUPFD_CLOEXEC, kImageDescriptor + 1),
                           ::fcntl(file, F_DUPFD_CLOEXEC, kImageDescriptor + 1)};
  ::dup2(sources[0], kActivationDescriptor);
  ::dup2(sources[1], kImageDescriptor);
  ::execvpe(argv.front(), argv.data(), envp.data());
  std::ignore = ::write(STDERR_FILENO, missing.data(), missing.size());
  ::_exit(1);
}

std::string QemuNbd::error_output() const {
  std::array<char, 512> bytes{};
  const ssize_t size = ::pread(log_.get(), bytes.data(), bytes.size(), 0);
  const std::string text(bytes.data(), size > 0 ? static_cast<std::size_t>(size) : 0);
  return text.substr(0, text.find_last_not_of('\n') + 1);
}

Result<Link> QemuNbd::open(const std::string& path, std::string_view driver) {
  // qemu would take a relative path with a colon for a protocol.
  std::error_code error;
  const std::string absolute = std::filesystem::absolute(path, error);
  if (error) return system_failure(error.value(), "find", path);
  return serve(command_for(absolute, driver), -1);
}

Result<Link> QemuNbd::create(int file, std::string_view driver, std::uint64_t size_bytes) {
  const std::string path = fmt::format("/proc/self/fd/{}", kImageDescriptor);
  VARVE_TRY(spawn(
      {"qemu-img", "create", "-q", "-f", std::string(driver), path, std::to_string(size_bytes)}, -1,
      file));
  int status = 0;
  while (::waitpid(pid_, &status, 0) < 0) {
    if (errno != EINTR) return system_failure(errno, "wait for qemu-img");
  }
  pid_ = -1;
  if (status != 0) {
    // Its messages before the last are about a file that it could not delete.
    std::string cause = error_output();
    if (const std::size_t last = cause.rfind("qemu-img:"); last != cause.npos) cause.erase(0, last);
    return fail(Errc::unsupported, "cannot make the image: {}", cause.substr(0, cause.find('\n')));
  }
  return serve({"qemu-nbd", fmt::format("--format={}", driver), path}, file);
}

Result<Link> QemuNbd::serve(std::vector<std::string> arguments, int file) {
  const Descriptor client(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  {
    const Descriptor listener(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (!connect_pair(listener, client)) return system_failure(errno, "start qemu-nbd");
    VARVE_TRY(spawn(std::move(arguments), listener.get(), file));
  }
  Result<Link> link = Link::adopt(client, "");
  if (link || error_output().empty()) return link;
  return fail(Errc::unsupported, "{}", error_output());
}

}  // namespace varve
