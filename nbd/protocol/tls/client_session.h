// A client's side of a TLS session, on a socket that does not block.
//
// Invariant: the handshake succeeds only with a server that has proved to hold the pre-shared key,
// or whose certificate has been verified, unless the settings waive that.
#pragma once

#include <chrono>
#include <memory>
#include <string>

#include "iouring/descriptor.h"
#include "nbd/protocol/tls/credentials.h"

namespace varve {

inline constexpr const char* kCredentialsFix =
    "check that the URI has a tls-psk-file with the server's key, or tls-certificates that it "
    "accepts";

struct TlsClientSettings {
  /// With a key file, certificates play no part. `user` may be empty if the file has one key.
  std::string key_file;
  std::string user;
  /// Empty for libnbd's default folders, and without those for the system's authorities.
  std::string certificates;
  /// What the server's certificate must name. If it is empty, any server of the folder's authority
  /// will do.
  std::string hostname;
  bool verifies_server = true;
};

[[nodiscard]] Failure stayed_silent(std::chrono::milliseconds time);
/// Waits for poll()'s `events`. Fails with Errc::closed after `timeout`.
[[nodiscard]] Result<> await_server(const Descriptor& socket, short events,
                                    std::chrono::milliseconds timeout);

class TlsClientSession {
 public:
  /// Reads the credentials. Fails with Errc::invalid if they cannot be used.
  [[nodiscard]] static Result<TlsClientSession> create(const TlsClientSettings& settings);

  /// `timeout` is how long the server may stay silent.
  [[nodiscard]] Result<> handshake(Descriptor socket, std::chrono::milliseconds timeout);
  [[nodiscard]] gnutls_session_int* get() const { return session_.get(); }
  [[nodiscard]] const Descriptor& socket() const { return socket_; }

 private:
  TlsClientSession() = default;
  [[nodiscard]] Result<> use_key(const TlsClientSettings& settings);
  [[nodiscard]] Result<> use_certificates(const TlsClientSettings& settings);

  /// What the session points to.
  struct Credentials;
  std::shared_ptr<Credentials> credentials_;
  Descriptor socket_;
  TlsSession session_{nullptr, nullptr};
};

}  // namespace varve
