// Runs programs by argument vector, without a shell, and captures what they print.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <functional>
#include <iosfwd>
#include <optional>
#include <string>
#include <vector>

#include "tests/support/descriptor.h"

namespace varve::test {

using Arguments = std::vector<std::string>;

/// How long the rigs wait for what should happen soon. Generous, because sanitizers are slow.
inline constexpr std::chrono::seconds kTimeout{100};

struct Outcome {
  /// The exit status, or 128 plus the signal that ended the program. 127 if it was not found.
  int status = 0;
  std::string out;
  std::string err;
};

std::ostream& operator<<(std::ostream& stream, const Outcome& outcome);

/// A program in the background, with empty standard input. It is killed when this object is
/// destroyed, and also when the thread that started it ends, so a test that crashes leaves nothing.
class Process {
 public:
  explicit Process(Arguments arguments);
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  [[nodiscard]] pid_t pid() const { return pid_; }
  [[nodiscard]] bool running();
  /// Does nothing once the program has ended.
  void signal(int number);
  /// Throws if the program has not ended in time.
  Outcome wait(std::chrono::seconds limit = kTimeout);
  /// What it has printed so far.
  [[nodiscard]] std::string out() const;
  [[nodiscard]] std::string err() const;

 private:
  bool reap(int wait_flags);

  Arguments arguments_;
  Descriptor out_;
  Descriptor err_;
  pid_t pid_ = 0;
  std::optional<int> status_;
};

[[nodiscard]] Outcome run(Arguments arguments, std::chrono::seconds limit = kTimeout);
/// Returns the standard output. Throws, with all that was printed, unless the status is 0.
std::string must_run(const Arguments& arguments, std::chrono::seconds limit = kTimeout);

[[nodiscard]] Arguments operator+(Arguments front, const Arguments& back);

/// Asks again and again, with pauses, until the condition holds. False if it never did.
[[nodiscard]] bool eventually(const std::function<bool()>& condition,
                              std::chrono::seconds limit = kTimeout);

}  // namespace varve::test
