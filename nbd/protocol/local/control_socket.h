// How a command or a program finds the server that has a store open.
//
// For each half of its store a server listens on an abstract Unix socket that is named after the
// half's identity. That needs no folder, writes nothing, and leaves nothing behind after a crash.
// But anyone can take such a name. So a server that finds it taken adds a random suffix, and a
// command tries every socket of that name and trusts only a peer who may write the store.
#pragma once

#include <memory>
#include <string>

#include "iouring/listener.h"

namespace varve {

[[nodiscard]] Result<std::unique_ptr<Listener>> open_control_socket(Ring& ring,
                                                                    const std::string& identity);

/// A socket that is connected to the server of the store at `path`, or an empty Descriptor.
[[nodiscard]] Descriptor find_server(const std::string& path);

}  // namespace varve
