// `varve stat --watch`: a line of rates each second.
#pragma once

#include "nbd/tools/cli/command_line.h"

namespace varve {

/// Returns on SIGTERM or Ctrl-C. With `as_json`, each line is one object.
[[nodiscard]] Result<> watch_rates(const Invocation& invocation, bool as_json);

}  // namespace varve
