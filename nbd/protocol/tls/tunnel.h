// Carries the bytes of a local socket through a client's TLS session, in a thread of its own.
//
// libnbd 1.14 verifies a server only over TCP, with a folder of certificates, and under the name
// that it has connected to. So it speaks plain NBD into this tunnel, and never does TLS itself.
#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "iouring/buffer.h"
#include "nbd/protocol/tls/client_session.h"

namespace varve {

class TlsTunnel {
 public:
  /// The session is past its handshake. `local` must not block, and is shut down when the server
  /// has gone.
  [[nodiscard]] static Result<std::shared_ptr<TlsTunnel>> start(TlsClientSession session,
                                                                Descriptor local);
  TlsTunnel(TlsClientSession session, Descriptor local)
      : session_(std::move(session)), local_(std::move(local)) {}
  TlsTunnel(const TlsTunnel&) = delete;
  TlsTunnel& operator=(const TlsTunnel&) = delete;
  /// Sends what the server's socket takes without waiting, and drops the rest.
  ~TlsTunnel();

  /// Why the session has failed. Empty if it has not.
  [[nodiscard]] std::string failure() const;

 private:
  /// One direction.
  struct Flow {
    Buffer buffer{256 * kKiB};
    /// The part of the buffer that has yet to be passed on.
    Bytes waiting;
    bool has_ended = false;
  };

  void run();
  /// Each returns true if it has got anywhere.
  bool read_from_client();
  bool send_to_server();
  bool read_from_server();
  bool send_to_client();
  /// False if the client has gone while the server takes nothing.
  bool await_sockets() const;

  TlsClientSession session_;
  Descriptor local_;
  Flow to_server_;
  Flow to_client_;
  mutable std::mutex mutex_;
  std::string failure_;
  std::thread thread_;
};

}  // namespace varve
