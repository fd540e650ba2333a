// Copies an opened image into a volume, for `varve import`.
#pragma once

#include "nbd/protocol/control/json.h"
#include "nbd/tools/image/source.h"
#include "nbd/tools/session/session.h"

namespace varve {

/// Returns the totals once the copy is durable. After a failure or a signal, a volume that held
/// nothing is empty or gone again; any other is left marked as incomplete.
[[nodiscard]] Result<Json> import_image(Session& session, const Json& request, ImageSource& source);

}  // namespace varve
