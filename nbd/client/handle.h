// Makes, connects and drives libnbd handles, for every client in this folder.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "iouring/descriptor.h"
#include "iouring/executor.h"

struct nbd_handle;

namespace varve {

class TlsTunnel;

/// Closes a handle, and then the tunnel beneath it, if it uses TLS.
struct NbdCloser {
  void operator()(nbd_handle* handle);
  std::shared_ptr<TlsTunnel> tunnel;
};

using NbdHandle = std::unique_ptr<nbd_handle, NbdCloser>;
/// How long a server may stay silent when something is awaited. Nothing means for ever.
using Timeout = std::optional<std::chrono::milliseconds>;

/// It stops in negotiation when connected, so that the caller can choose the export.
[[nodiscard]] Result<NbdHandle> create_handle();
/// The address is a URI, the path of a Unix socket, or that of a store which a server has open.
/// With an nbds URI it succeeds only once the server has been verified. Without a timeout, this and
/// adopt_socket() wait a minute for the greeting.
[[nodiscard]] Result<> connect_handle(NbdHandle& handle, const std::string& address,
                                      Timeout timeout);
[[nodiscard]] Result<> adopt_socket(nbd_handle* handle, const Descriptor& connected_socket);
/// Asks for the export that has been set. Returns 0, or the error number of the server's refusal.
/// Fails if the server demands TLS.
[[nodiscard]] Result<int> enter_export(nbd_handle* handle, Timeout timeout);
/// Waits for a request to end. Returns 0, or the error number with which it failed. After a failure
/// the handle must be closed before the memory of any request goes. The server's silence counts
/// from `since`.
[[nodiscard]] Result<int> await_request(nbd_handle* handle, std::int64_t cookie, Timeout timeout,
                                        Instant since = std::chrono::steady_clock::now());

/// Copies and frees a string that libnbd has allocated. Nothing if it is null.
[[nodiscard]] std::optional<std::string> take_text(char* text);
/// The export name that the handle got from its URI.
[[nodiscard]] std::string export_name_of(nbd_handle* handle);
/// libnbd's latest error, without the names of its functions.
[[nodiscard]] std::string libnbd_reason();
[[nodiscard]] Failure hung_up();
[[nodiscard]] Failure connection_lost();

}  // namespace varve
