// A listening socket, Unix or TCP.
#pragma once

#include <sys/types.h>

#include <memory>

#include "iouring/address.h"
#include "iouring/byte_stream.h"
#include "iouring/descriptor.h"
#include "iouring/ring.h"

namespace varve {

/// Removes a socket file that nobody listens on. Fails as Listener::open() does.
[[nodiscard]] Result<> remove_leftover_socket(const Address& address);

class Listener {
 public:
  /// Clients can connect as soon as this returns. A socket file that nobody listens on is replaced.
  /// An address in use gives Errc::busy, any other file at the path Errc::exists, and an address or
  /// a family that this host lacks Errc::unsupported.
  ///
  /// Also raises the process's soft limit on open files to its hard limit.
  [[nodiscard]] static Result<std::unique_ptr<Listener>> open(Ring& ring, const Address& address);
  /// Takes a stream socket that listens already, as from socket activation.
  [[nodiscard]] static Result<std::unique_ptr<Listener>> adopt(Ring& ring, Descriptor socket);
  /// Removes the socket file, if it is still ours.
  ~Listener();

  /// With the port that the kernel picked.
  [[nodiscard]] const Address& address() const { return address_; }

  /// Turns clients away before they take one of the last descriptors that this process may open,
  /// which leaves those to other listeners and to files.
  void leave_descriptors() { leaves_descriptors_ = true; }

  /// One caller at a time. Fails with Errc::closed after close(); other failures pass. A client for
  /// whom there is no descriptor is hung up on.
  Task<Result<std::unique_ptr<ByteStream>>> accept();
  /// Refuses new clients from now on.
  void close();

 private:
  Listener(Ring& ring, const Address& address) : ring_(ring), address_(address), readable_(ring) {}

  [[nodiscard]] Result<> bind_and_listen();
  [[nodiscard]] Result<> watch();
  /// Without a free descriptor. False if no client was waiting.
  [[nodiscard]] bool hang_up_on_next();

  Ring& ring_;
  Address address_;
  Descriptor socket_;
  Descriptor watcher_;
  /// Closed for a moment, so that a client can be accepted only to be hung up on.
  Descriptor spare_;
  bool leaves_descriptors_ = false;
  Ring::Operation readable_;
  /// The device and inode of the socket file.
  std::optional<std::pair<dev_t, ino_t>> file_;
};

}  // namespace varve
