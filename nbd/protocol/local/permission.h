// Whether another process may write a file, judged by who it is.
#pragma once

#include "iouring/byte_stream.h"

namespace varve {

/// Of the process at the other end of a Unix socket.
[[nodiscard]] std::optional<PeerCredentials> credentials_of(int socket);

/// True for root and for this process's own user.
[[nodiscard]] bool is_root_or_self(const PeerCredentials& peer);
/// By the owner, mode and access control list that the open file has now.
[[nodiscard]] bool may_write(const PeerCredentials& peer, int file);

}  // namespace varve
