// Who is on the other end of a connection.
#pragma once

#include "iouring/byte_stream.h"
#include "iouring/executor.h"
#include "store/api/types.h"

namespace varve {

struct User {
  /// `local:NAME`, the name of a key, or the common name of a certificate. Empty over plain TCP.
  std::string name;
  /// Root or this process's own user, without TLS.
  bool is_owner = false;
};

/// It may ask a directory service, and block meanwhile.
[[nodiscard]] Actor local_actor(uid_t user);
/// Call it again once TLS has begun.
Task<User> identify(Executor& executor, Peer peer);

[[nodiscard]] Actor actor_of(const User& user, const Peer& peer);
/// The same for all connections of one client: those of one user with one writer id, or else from
/// one process on a Unix socket, or else from one address.
[[nodiscard]] WriterIdentity writer_of(const User& user, const Peer& peer,
                                       std::string_view writer_id);

}  // namespace varve
