// Takes apart what an NBD URI says about TLS. Pure: no I/O.
//
// The parameters are tls-psk-file, tls-certificates, tls-hostname and tls-verify-peer. Any other
// that starts with `tls` is refused, because a misspelt one must not weaken the connection.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "iouring/result.h"
#include "nbd/protocol/tls/client_session.h"

namespace varve {

struct SecureUri {
  /// The same server and export, without TLS and its parameters.
  std::string plain;
  /// Only if the scheme starts with nbds.
  std::optional<TlsClientSettings> tls;
};

/// Takes any text, and leaves it to libnbd to judge the rest. Fails with Errc::invalid.
[[nodiscard]] Result<SecureUri> parse_secure_uri(std::string_view uri);

}  // namespace varve
