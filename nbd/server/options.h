// What a Server is given, and its stated limits.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "iouring/byte_stream.h"
#include "iouring/executor.h"
#include "nbd/server/access/rules.h"
#include "store/api/options.h"

namespace varve {

class TlsCredentials;

/// Whoever waits for the reply to a control request. Valid until the handler's task ends.
struct Caller {
  /// Takes an encoded ProgressMessage, and never waits. It replaces an earlier message that the
  /// client has not begun to read.
  std::function<void(std::string)> progress = [](const std::string& /*message*/) {};
  /// True once the client has gone or the server is stopping. Long work should then end, because
  /// Server::stop() waits for it. A reply still reaches a client that is there.
  std::function<bool()> is_gone = [] { return false; };
  /// Holds an object until the connection ends, or the next one takes its place.
  std::function<void(std::shared_ptr<void>)> keep = [](const std::shared_ptr<void>& /*kept*/) {};
  /// Whether this process may create and overwrite files at the caller's request.
  bool may_name_files = false;
  Actor actor;
  Rights rights;
};

/// Turns the text of a request into the text of its reply. Calls may overlap.
using ControlHandler = std::function<Task<std::string>(std::string request, Caller caller)>;

inline constexpr std::size_t kUsualMaxConnections = 8192;

/// Who may come in. A running server can be given new ones.
struct Admittance {
  /// With these, TLS is required on TCP, and offered on Unix sockets.
  std::shared_ptr<const TlsCredentials> tls;
  /// Null lets every client use every volume.
  std::shared_ptr<const AccessRules> rules;
};

struct ServerOptions {
  /// Bounds the buffers of all requests and replies. It is raised to 44 MiB, which is what it takes
  /// to serve the largest request beside small ones.
  std::uint64_t memory_bytes = 64 * kMiB;
  /// Of clients that may use volumes. Commands on a listener for controllers do not count.
  std::size_t max_connections = kUsualMaxConnections;
  Duration handshake_time = std::chrono::seconds(10);
  /// How long stop() waits for clients to finish sending and to take their replies.
  Duration stop_time = std::chrono::seconds(3);
  EventSink report;
  Admittance admittance;

  /// With rules, the control export is served to every user who has one. Without, it is served to
  /// peers that TLS has authenticated, and to those on a Unix socket whom `authorize` admits.
  ControlHandler control;
  std::function<bool(const PeerCredentials&)> authorize;
};

/// Who may open exports through a listener: anyone, or only those who may control the store.
enum class Access : std::uint8_t { everyone, controllers };

}  // namespace varve
