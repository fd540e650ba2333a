// A connection to a server's control export, on libnbd. Every call blocks.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "nbd/client/handle.h"

namespace varve {

/// True for what starts like `nbd://` or `nbd+unix://`.
[[nodiscard]] bool is_nbd_uri(std::string_view text);

class ControlClient {
 public:
  /// Both fail with Errc::closed if the server hangs up without a reply, as a stopping one does.
  [[nodiscard]] static Result<ControlClient> connect(const std::string& uri, Timeout timeout = {});
  [[nodiscard]] static Result<ControlClient> adopt(const Descriptor& connected_socket);

  /// The export that the URI named, if any.
  [[nodiscard]] const std::string& named_export() const { return named_export_; }

  /// If this fails, the server has not acted on the request and never will, so it may be repeated.
  [[nodiscard]] Result<> send(const std::string& request);
  /// Waits for the reply to the last request, which may come after any number of
  /// progress messages. After Errc::closed from either call the client is of no further use.
  [[nodiscard]] Result<std::string> receive(
      const std::function<void(const std::string&)>& on_progress);

 private:
  explicit ControlClient(NbdHandle handle) : handle_(std::move(handle)) {}
  [[nodiscard]] Result<> open_control_export();
  /// Fails as await_request() does, and then closes the connection.
  [[nodiscard]] Result<int> await(std::int64_t cookie);

  Timeout timeout_;
  std::string named_export_;
  /// Connected by a URI, so a request may arrive although its acknowledgement does not.
  bool is_remote_ = false;
  /// Why the latest request was not acknowledged, if it may arrive all the same.
  std::optional<Error> send_error_;
  NbdHandle handle_;
};

}  // namespace varve
