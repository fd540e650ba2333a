// The table that `list` prints: where the store's space is, with clones under their origins.
#pragma once

#include "nbd/protocol/control/query_messages.h"

namespace varve {

[[nodiscard]] std::string volumes_view(const ListReply& list);

}  // namespace varve
