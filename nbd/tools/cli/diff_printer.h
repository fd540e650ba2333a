// `varve diff`: prints page by page, so that a diff of any length takes little memory.
#pragma once

#include "nbd/tools/cli/invocation.h"

namespace varve {

/// After a failure the JSON object is still closed, with "error" and "code" in it.
[[nodiscard]] Result<> print_diff(Invocation& invocation, const DiffRequest& request);

}  // namespace varve
