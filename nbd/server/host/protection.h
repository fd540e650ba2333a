// Keeps the commands that overwrite a file or a device from a store with protected snapshots.
#pragma once

#include "nbd/server/host/store_opener.h"

namespace varve {

/// Only a store that opens can say so. A snapshot that `heir` has too is no obstacle; that may be
/// null.
Task<Result<>> check_has_no_protected_snapshot(Ring& ring, std::string path, const Store* heir);

}  // namespace varve
