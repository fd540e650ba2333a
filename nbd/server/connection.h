// One client, from the greeting to the hang-up.
#pragma once

#include <memory>
#include <optional>

#include "nbd/server/activity.h"
#include "nbd/server/handshake.h"
#include "nbd/server/transmission.h"

namespace varve {

class Connection {
 public:
  Connection(ServerContext server, ByteStream& stream, Access access);

  /// Returns with the export closed. Fails with the reason if it was we who hung up, because of
  /// something that the client did. `on_volume` is called if it opens an export of a volume.
  Task<Result<>> run(std::function<void()> on_volume);
  /// Only while it has one open.
  [[nodiscard]] const std::optional<ClientInfo>& client() const { return client_; }

  /// Answers the requests that have arrived, or arrive before `deadline` without a pause, and ends.
  void stop(Instant deadline);
  /// Hangs up. run() returns when the store has finished the requests that it was given.
  void disconnect();

 private:
  Task<Result<Negotiated>> shake_hands();
  void expel(std::string reason);

  ServerContext server_;
  /// Only if TLS is offered. It is then `stream_` too.
  std::unique_ptr<TlsStream> tls_;
  ByteStream& stream_;
  Access access_;
  Account account_;
  ReceiveBuffer input_;
  std::optional<Transmission> transmission_;
  std::optional<ClientInfo> client_;
  std::string expelled_for_;
};

}  // namespace varve
