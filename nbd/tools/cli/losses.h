// What a command would discard that no snapshot holds, or that has a label.
#pragma once

#include "nbd/protocol/control/volume_messages.h"
#include "nbd/tools/session/session.h"

namespace varve {

/// One phrase for each loss.
using Losses = std::vector<std::string>;

// These change nothing, and use only queries that every server knows.
[[nodiscard]] Result<Losses> losses_of(Session& session, const RemoveRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const AbortRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const RollbackRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const SlipRequest& request);

}  // namespace varve
