// What a Server is given, and its stated limits.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "iouring/byte_stream.h"
#include "iouring/executor.h"
#include "store/api/options.h"

namespace varve {

class TlsCredentials;

/// A control request's way back to its client. Valid until the handler's task ends.
class ControlCall {
 public:
  ControlCall() = default;
  ControlCall(const ControlCall&) = delete;
  ControlCall& operator=(const ControlCall&) = delete;
  virtual ~ControlCall() = default;

  /// Who sent the request.
  [[nodiscard]] virtual const Peer& caller() const = 0;
  /// Never waits. It replaces an earlier message that the client has not begun to read.
  virtual void progress(std::string text) = 0;
  /// Holds an object until the connection ends, or the next one takes its place.
  virtual void keep(std::shared_ptr<void> object) = 0;
  /// True once the client has gone or the server is stopping. Long work should then end, because
  /// Server::stop() waits for it. A reply still reaches a client that is there.
  [[nodiscard]] virtual bool is_cancelled() const = 0;
};

/// Turns the text of a request into the text of its reply. Calls may overlap.
using ControlHandler = std::function<Task<std::string>(std::string request, ControlCall& call)>;

struct ServerOptions {
  /// Bounds the buffers of all requests and replies. It is raised to 44 MiB, which is what it takes
  /// to serve the largest request beside small ones.
  std::uint64_t memory_bytes = 64 * kMiB;
  /// Of clients that may use volumes. Commands on a listener for controllers do not count.
  std::size_t max_connections = 1024;
  Duration handshake_time = std::chrono::seconds(10);
  /// How long stop() waits for clients to finish sending and to take their replies.
  Duration stop_time = std::chrono::seconds(3);
  EventSink report;

  /// With these, TLS is required on TCP, and offered on Unix sockets.
  std::shared_ptr<const TlsCredentials> tls;

  /// The control export is served to peers that TLS has authenticated, and to those on a Unix
  /// socket whom `authorize` admits.
  ControlHandler control;
  std::function<bool(const PeerCredentials&)> authorize;
};

/// Who may open exports through a listener: anyone, or only those who may control the store.
enum class Access : std::uint8_t { everyone, controllers };

}  // namespace varve
