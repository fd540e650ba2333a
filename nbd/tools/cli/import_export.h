// `varve import` and `varve export`.
#pragma once

#include "nbd/tools/cli/command_line.h"
#include "nbd/tools/session/session.h"

namespace varve {

/// Both return their totals once the copy is durable.
[[nodiscard]] Result<Json> run_import(Session& session, const Invocation& invocation);
[[nodiscard]] Result<Json> run_export(Session& session, const Invocation& invocation);

/// True if the command's standard output is the image, so that nothing else may go there.
[[nodiscard]] bool prints_image(const Invocation& invocation);

}  // namespace varve
