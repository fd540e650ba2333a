// `varve stat --watch`: a line of rates each second.
#pragma once

#include "nbd/tools/cli/invocation.h"

namespace varve {

/// Returns on SIGTERM or Ctrl-C. With --json, each line is one object.
[[nodiscard]] Result<> watch_rates(const Invocation& invocation, const TrafficRequest& request);

}  // namespace varve
