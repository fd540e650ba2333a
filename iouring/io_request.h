// One system call that may block, described so that either backend can make it.
#pragma once

#include <sys/socket.h>

#include <cstdint>

namespace varve {

struct IoRequest {
  enum class Kind : std::uint8_t {
    read,         ///< pread()
    write,        ///< pwritev2(), with `flags`
    sync,         ///< fdatasync()
    allocate,     ///< fallocate(), with `flags`
    receive,      ///< recvmsg()
    send,         ///< sendmsg(), without SIGPIPE
    await_input,  ///< Ends when the descriptor is readable, and at times before.
  };

  [[nodiscard]] bool is_for_file() const { return kind <= Kind::allocate; }
  /// Makes the call in this thread. It waits for a disk, but gives EAGAIN for a socket that is not
  /// ready. Returns the result, or the negated error number.
  [[nodiscard]] int perform() const;

  Kind kind = Kind::await_input;
  int descriptor = -1;
  const void* data = nullptr;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  int flags = 0;
  msghdr* message = nullptr;
};

}  // namespace varve
