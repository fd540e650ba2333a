// What a command would discard that no snapshot holds, or that has a label.
#pragma once

#include "nbd/protocol/control/volume_messages.h"
#include "nbd/tools/cli/invocation.h"
#include "nbd/tools/session/session.h"

namespace varve {

/// One phrase for each loss.
using Losses = std::vector<std::string>;

// These change nothing, and use only queries that every server knows.
[[nodiscard]] Result<Losses> losses_of(Session& session, const RemoveRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const AbortRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const RollbackRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const SlipRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const DropRequest& request);
[[nodiscard]] Result<Losses> losses_of(Session& session, const ResetRequest& request);

/// False if --yes was given, or nobody is at a terminal.
[[nodiscard]] bool would_ask(const Invocation& invocation);
/// Asks a person before a command discards what they may not expect.
/// Fails if the answer is no. Asks only if standard input and standard error are a terminal, and
/// only if something would be lost. The store is not held while the question waits.
[[nodiscard]] Result<> confirm_losses(const Invocation& invocation,
                                      const std::function<Result<Losses>(Session&)>& find_losses);
/// The same for losses that are known.
[[nodiscard]] Result<> confirm_losses(const Invocation& invocation, const Losses& losses);

}  // namespace varve
