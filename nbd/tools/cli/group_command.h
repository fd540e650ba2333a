// `varve group commit`, `status` and `recover`.
#pragma once

#include "nbd/tools/cli/command_line.h"

namespace varve {

[[nodiscard]] Result<Json> run_group(const Json& request);
/// The reply for people.
[[nodiscard]] std::string group_view(const Json& request, const Json& reply);

}  // namespace varve
