// Checks that /etc/varve/NAME.conf has reached the server as its author meant it.
//
// systemd skips a line that it cannot use, or the whole file, and starts the unit all the same. The
// server would get the default STORE, and `--create` would make a blank store there.
#pragma once

#include "iouring/result.h"

namespace varve {

/// Holds the file that $VARVE_UNIT_SETTINGS names, if any, against this process's environment.
/// Errc::not_permitted means that this user may not read it. Any other failure is Errc::invalid.
[[nodiscard]] Result<> check_unit_settings();

}  // namespace varve
