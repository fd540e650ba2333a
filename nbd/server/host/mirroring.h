// Gives a store's controller the files of this host.
#pragma once

#include "nbd/server/control/controller.h"
#include "nbd/server/host/store_opener.h"

namespace varve {

/// Options with which `mirror attach` guards its target as `format` does, except that the store's
/// own stale half needs no force. The ring and the store must outlive them.
[[nodiscard]] ControllerOptions mirroring_options(Ring& ring, Store& store, HostOptions host);

}  // namespace varve
