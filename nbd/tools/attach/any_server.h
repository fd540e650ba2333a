// Makes sure that a store has a server. Calls block.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>

#include "iouring/result.h"

namespace varve {

/// Calls `connect` until it succeeds, or fails with anything but Errc::closed. If `store` is a path
/// that no server has open, starts one that stops when its last client has gone. That forks, so
/// call this before any thread starts. Gives the id of the process that it started, or 0.
[[nodiscard]] Result<pid_t> connect_to_any_server(const std::string& store,
                                                  const std::function<Result<>()>& connect);

/// If systemd listens for this instance of varve@.service, has it start the server, and waits for
/// that. A server that was started in its place would keep it from its store.
[[nodiscard]] Result<> await_instance(const std::string& instance);

}  // namespace varve
