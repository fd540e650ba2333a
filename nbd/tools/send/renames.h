// Renames a destination's volumes as their originals were renamed at the source. Calls block.
#pragma once

#include "nbd/tools/send/transfer.h"

namespace varve {

/// For the copies of the route's shard, and for those that have a name which it needs. A copy that
/// was renamed later than its original keeps its name. A rename that is refused is only warned of,
/// because the send can then still copy the volume anew, or say what is in its way.
/// `prepare` is first given the name that the route's shard has there, and may refuse.
[[nodiscard]] Result<> follow_renames(const SendRoute& route,
                                      const std::function<Result<>(const std::string&)>& prepare);

}  // namespace varve
