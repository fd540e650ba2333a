// Other programs and processes. No shell is involved. Calls block.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <string>
#include <vector>

#include "iouring/descriptor.h"

namespace varve {

/// For exec(). They point into `words`.
[[nodiscard]] std::vector<char*> pointers_to(std::vector<std::string>& words);

/// A child in a process group of its own, so that Ctrl-C does not end it half way.
class Program {
 public:
  /// Where the program finds the descriptor that is passed to it.
  static constexpr int kPassedDescriptor = 3;

  /// Looks in PATH and in the folders of system programs. Errc::not_found if it is in none. With
  /// `ignores_stops`, the signals that ask a process to stop never reach it.
  [[nodiscard]] static Result<Program> start(std::vector<std::string> command,
                                             const Descriptor& passed = {},
                                             bool ignores_stops = false);

  [[nodiscard]] bool has_ended() const;
  void kill() const;
  /// Call it once. A failure has what the program printed, in one line.
  [[nodiscard]] Result<> wait() const;

 private:
  Program(std::string name, pid_t pid, Descriptor output)
      : name_(std::move(name)), pid_(pid), output_(std::move(output)) {}

  std::string name_;
  pid_t pid_;
  Descriptor output_;
};

[[nodiscard]] Result<> run_to_end(std::vector<std::string> command, const Descriptor& passed = {});

/// True if this process runs this program, and has not ended.
[[nodiscard]] bool is_running_varve(pid_t pid);

/// Any process. It is not confused with a later one of the same id.
class ProcessHandle {
 public:
  explicit ProcessHandle(pid_t pid);

  void signal(int number) const;
  /// True once it has ended.
  [[nodiscard]] bool await_end(std::chrono::milliseconds limit) const;

 private:
  Descriptor process_;
};

}  // namespace varve
