// A connected socket, Unix or TCP, as a ByteStream.
#pragma once

#include "iouring/address.h"
#include "iouring/byte_stream.h"
#include "iouring/descriptor.h"
#include "iouring/ring.h"

namespace varve {

/// Makes a TCP connection fail two minutes after its peer has vanished. Harmless on other sockets.
void enable_keepalive(int socket);

class Socket final : public ByteStream {
 public:
  /// Tunes the socket for requests and replies. `remote` is the address of its peer.
  Socket(Ring& ring, Descriptor socket, const Address& remote);
  ~Socket() override;

  [[nodiscard]] const Peer& peer() const override { return peer_; }
  [[nodiscard]] int socket() const override { return socket_.get(); }
  Task<Result<std::size_t>> receive(MutableBytes first, MutableBytes second) override;
  Task<Result<std::size_t>> send(std::span<iovec> parts) override;
  [[nodiscard]] bool has_input() const override;
  void interrupt_receive() override { receiving_.cancel(); }
  void disconnect() override;

 private:
  void widen_send_buffer();

  Descriptor socket_;
  Peer peer_;
  Ring::Operation receiving_;
  Ring::Operation sending_;
  bool wide_ = false;
  bool disconnected_ = false;
};

}  // namespace varve
