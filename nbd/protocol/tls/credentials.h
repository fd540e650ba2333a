// What a server proves itself with, and whom it lets in. Never changed, and safe to use from any
// thread.
#pragma once

#include <memory>
#include <string>

#include "nbd/protocol/tls/key_file.h"

struct gnutls_session_int;

namespace varve {

using TlsSession = std::unique_ptr<gnutls_session_int, void (*)(gnutls_session_int*)>;

class TlsCredentials {
 public:
  [[nodiscard]] static Result<std::shared_ptr<const TlsCredentials>> from_key_file(
      const std::string& path);
  /// The folder holds ca-cert.pem, server-cert.pem, server-key.pem and perhaps ca-crl.pem. A client
  /// needs a certificate of that authority, which is neither expired nor revoked.
  [[nodiscard]] static Result<std::shared_ptr<const TlsCredentials>> from_certificates(
      const std::string& folder);

  TlsCredentials() = default;
  TlsCredentials(const TlsCredentials&) = delete;
  TlsCredentials& operator=(const TlsCredentials&) = delete;
  virtual ~TlsCredentials() = default;

  /// What the administrator should be told about them, or nothing.
  [[nodiscard]] virtual std::string warning() const { return {}; }
  /// A server's side of a session whose handshake succeeds only with an authenticated client. It
  /// has no transport yet, and must not outlive this object.
  [[nodiscard]] Result<TlsSession> new_session() const;
  /// Whether the client of a session that was made with `older` would get in with these too.
  [[nodiscard]] virtual bool still_admits(gnutls_session_int* session,
                                          const TlsCredentials& older) const = 0;

 private:
  /// Returns a GnuTLS status.
  [[nodiscard]] virtual int install_in(gnutls_session_int* session) const = 0;
};

/// After the handshake: the name of the client's key, or the last common name of its certificate,
/// or else its whole subject.
[[nodiscard]] std::string user_of_session(gnutls_session_int* session);

}  // namespace varve
