// Asks a person before `remove`, `abort`, `rollback` or `slip` discards what they may not expect.
#pragma once

#include "nbd/tools/cli/invocation.h"
#include "nbd/tools/cli/losses.h"

namespace varve {

/// Fails if the answer is no. Asks only if standard input and standard error are a terminal, and
/// only if something would be lost. The store is not held while the question waits.
[[nodiscard]] Result<> confirm_losses(const Invocation& invocation,
                                      const std::function<Result<Losses>(Session&)>& find_losses);

}  // namespace varve
