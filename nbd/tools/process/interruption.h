// The stop signals, for a copy that must clean up before the process ends.
#pragma once

#include "iouring/result.h"

namespace varve {

/// From here on these signals only interrupt, unless they are ignored already. A process that does
/// not call check_not_interrupted() within five seconds of one is ended by it all the same.
[[nodiscard]] Result<> catch_interruptions();
/// Fails once a signal has come.
[[nodiscard]] Result<> check_not_interrupted();
/// Waits for poll()'s `events`, or fails on a signal.
[[nodiscard]] Result<> wait_until_ready(int descriptor, short events);
/// A signal shuts this socket down, and so ends any wait for its peer. Call it once.
[[nodiscard]] Result<> shut_down_on_interruption(int socket);
/// Ends the process by the signal, if one came, so that a calling shell stops too.
void end_if_interrupted();

}  // namespace varve
