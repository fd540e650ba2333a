// The option STARTTLS, from the client's side. Calls block.
#pragma once

#include <chrono>

#include "nbd/protocol/tls/client_session.h"

namespace varve {

/// The socket is past the greeting and the client's flags, and has had no option yet. On success
/// the session has it, and is past its handshake.
[[nodiscard]] Result<> start_tls(TlsClientSession& session, Descriptor socket,
                                 std::chrono::milliseconds timeout);

}  // namespace varve
