// What a running server says about its clients.
#pragma once

#include <vector>

#include "iouring/byte_stream.h"
#include "nbd/server/traffic.h"
#include "store/api/names.h"

namespace varve {

/// A connection that has an export of a volume open.
struct ClientInfo {
  Peer peer;
  ExportName opened;
  WallTime since{};
};

struct Activity {
  const Traffic* traffic = nullptr;
  /// The oldest first.
  std::vector<ClientInfo> clients;
  /// The connections that the server has refused or ended, for a limit or for what they did.
  std::uint64_t expelled = 0;
};

}  // namespace varve
