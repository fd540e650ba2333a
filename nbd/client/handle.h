// Makes and connects libnbd handles, for every client in this folder.
#pragma once

#include <memory>
#include <string>

#include "iouring/descriptor.h"

struct nbd_handle;

namespace varve {

using NbdHandle = std::unique_ptr<nbd_handle, void (*)(nbd_handle*)>;

/// It stops in negotiation when connected, so that the caller can choose the export.
[[nodiscard]] Result<NbdHandle> create_handle();
[[nodiscard]] Result<> connect_handle(nbd_handle* handle, const std::string& uri);
[[nodiscard]] Result<> adopt_socket(nbd_handle* handle, const Descriptor& connected_socket);

/// libnbd's latest error, without the names of its functions.
[[nodiscard]] std::string libnbd_reason();
[[nodiscard]] Failure hung_up();

}  // namespace varve
