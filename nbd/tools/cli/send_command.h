// `varve send`, as the terminal sees it.
#pragma once

#include <functional>

#include "nbd/tools/cli/command_line.h"

namespace varve {

/// Returns the totals. If a follower hangs after a signal, another thread gives them to
/// `final_report` instead, and ends the process.
[[nodiscard]] Result<Json> run_send(const Invocation& invocation,
                                    const std::function<void(const Json&)>& final_report);

}  // namespace varve
