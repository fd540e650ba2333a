// What `format` and `serve` are to do, from their arguments. Every failure is wrong usage.
#pragma once

#include "nbd/cli/command_line.h"
#include "nbd/host/formatter.h"
#include "nbd/host/service.h"

namespace varve {

[[nodiscard]] Result<FormatPlan> plan_format(const Invocation& invocation);
[[nodiscard]] Result<ServePlan> plan_serve(const Invocation& invocation);
/// Reads the files that `serve` names for TLS. Null if it names none.
[[nodiscard]] Result<std::shared_ptr<const TlsCredentials>> load_credentials(
    const Invocation& invocation);

}  // namespace varve
