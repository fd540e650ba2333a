// The names by which the journal knows who gave a command.
#pragma once

#include "iouring/byte_stream.h"
#include "store/api/types.h"

namespace varve {

/// `local:NAME`, or `local:` and the number if that user has no name. The first call for each user
/// may block.
[[nodiscard]] Actor local_actor(uid_t user);
/// The name that the peer has proved in TLS, or else its local user, or else its address.
[[nodiscard]] Actor actor_of(const Peer& peer);

}  // namespace varve
