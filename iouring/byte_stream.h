// Bytes to and from one peer: a socket, or memory in a test.
//
// One receive and one send may be in flight at a time.
#pragma once

#include <poll.h>
#include <sys/types.h>
#include <sys/uio.h>

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "iouring/buffer.h"
#include "iouring/result.h"
#include "iouring/task.h"

namespace varve {

/// Who a process was when it connected, as the kernel tells it.
struct PeerCredentials {
  pid_t pid = 0;
  uid_t uid = 0;
  gid_t gid = 0;
  std::vector<gid_t> groups;  ///< The supplementary ones.
};

struct Peer {
  /// For a log line.
  std::string name;
  /// Only on a Unix socket.
  std::optional<PeerCredentials> credentials;
  /// True once it has proved, in TLS, that it holds a key or a certificate that we accept.
  bool is_authenticated = false;
  /// The name of that key, or the common name of that certificate.
  std::string tls_user;

  /// What the connections of one client have in common: a process, or an address without its port.
  [[nodiscard]] std::string client() const { return name.substr(0, name.rfind(':')); }
};

class ByteStream {
 public:
  ByteStream() = default;
  ByteStream(const ByteStream&) = delete;
  ByteStream& operator=(const ByteStream&) = delete;
  virtual ~ByteStream() = default;

  [[nodiscard]] virtual const Peer& peer() const = 0;
  /// The socket beneath, or -1. Only for asking the kernel about it.
  [[nodiscard]] virtual int socket() const { return -1; }
  /// Whether poll() reports that event for it now, or a hang-up in both directions, or an error.
  [[nodiscard]] bool has_event(short event) const {
    pollfd state{socket(), event, 0};
    return ::poll(&state, 1, 0) > 0;
  }

  /// Waits for at least one byte, and fills `first` and then `second` with what has come. Returns 0
  /// only after interrupt_receive(). The end of the stream is Errc::closed.
  virtual Task<Result<std::size_t>> receive(MutableBytes first, MutableBytes second) = 0;
  /// Sends at least one byte of at most 1024 parts, and returns how many.
  virtual Task<Result<std::size_t>> send(std::span<iovec> parts) = 0;

  /// True if receive() would find bytes without waiting.
  [[nodiscard]] virtual bool has_input() const = 0;
  /// Makes a receive that is in flight return soon. Nothing is lost.
  virtual void interrupt_receive() = 0;
  /// Hangs up. Calls in flight return soon, and later ones fail.
  virtual void disconnect() = 0;
};

}  // namespace varve
