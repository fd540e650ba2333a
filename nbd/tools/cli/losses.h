// What a command would discard that no snapshot holds, or that has a label.
#pragma once

#include <string>
#include <vector>

#include "iouring/result.h"
#include "nbd/protocol/control/json.h"

namespace varve {

/// One phrase for each loss.
using Losses = std::vector<std::string>;

/// Changes nothing, and uses only queries that every server knows. Empty for a command other than
/// `remove`, `abort`, `rollback` and `slip`.
[[nodiscard]] Result<Losses> find_losses(const std::string& store, const Json& request);

}  // namespace varve
