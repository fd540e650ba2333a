// File descriptors for the rigs. A rig that fails throws, and GoogleTest fails the test with the
// exception's text.
#pragma once

#include <unistd.h>

#include <cerrno>
#include <string>
#include <system_error>

namespace varve::test {

/// Passes on the result of a system call, or throws with `what` and errno if it is negative.
template <typename T>
T checked(T result, const char* what) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), what);
  return result;
}

class Descriptor {
 public:
  /// Takes the result of open() or the like, and throws if that failed.
  Descriptor(int result, const std::string& what) : fd_(checked(result, what.c_str())) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() { ::close(fd_); }

  [[nodiscard]] int get() const { return fd_; }

 private:
  int fd_;
};

}  // namespace varve::test
