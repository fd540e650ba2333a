// What `format` and `serve` are to do, from their arguments. Every failure is wrong usage.
#pragma once

#include "nbd/server/host/formatter.h"
#include "nbd/server/host/service.h"
#include "nbd/tools/cli/command_line.h"

namespace varve {

[[nodiscard]] Result<FormatPlan> plan_format(const Invocation& invocation);
[[nodiscard]] Result<ServePlan> plan_serve(const Invocation& invocation);
/// Reads the files that `serve` names for TLS. Null if it names none.
[[nodiscard]] Result<std::shared_ptr<const TlsCredentials>> load_credentials(
    const Invocation& invocation);

}  // namespace varve
