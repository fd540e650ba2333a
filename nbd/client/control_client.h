// A connection to a server's control export, on libnbd. Every call blocks.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "nbd/client/handle.h"

namespace varve {

/// True for what starts like `nbd://` or `nbd+unix://`.
[[nodiscard]] bool is_nbd_uri(std::string_view text);

class ControlClient {
 public:
  /// Both fail with Errc::closed if the server hangs up without a reply, as a stopping one does.
  [[nodiscard]] static Result<ControlClient> connect(const std::string& address,
                                                     Timeout timeout = {});
  [[nodiscard]] static Result<ControlClient> adopt(const Descriptor& connected_socket);

  /// The export that the URI named, if any.
  [[nodiscard]] const std::string& named_export() const { return named_export_; }

  /// If this fails, the server has not acted on the request and never will, so it may be repeated.
  [[nodiscard]] Result<> send(const std::string& request);
  /// Sends the request together with the first read of its reply, which saves a round trip, and
  /// does not wait. The server may act on it whatever happens next.
  [[nodiscard]] Result<> post(std::string_view request);
  [[nodiscard]] bool has_hung_up() const;
  /// Waits for the reply to the last request, which may come after any number of
  /// progress messages. After Errc::closed from either call the client is of no further use.
  [[nodiscard]] Result<std::string> receive(
      const std::function<void(const std::string&)>& on_progress);

 private:
  explicit ControlClient(NbdHandle handle) : handle_(std::move(handle)) {}
  [[nodiscard]] Result<> open_control_export();
  /// Fails as await_request() does, and then closes the connection.
  [[nodiscard]] Result<int> await(std::int64_t cookie,
                                  Instant since = std::chrono::steady_clock::now());
  [[nodiscard]] std::int64_t start_read(std::size_t bytes);

  struct Posted {
    std::int64_t write = 0;
    std::int64_t read = 0;
    Instant time;
  };

  Timeout timeout_;
  std::string named_export_;
  /// Connected by a URI, so a request may arrive although its acknowledgement does not.
  bool is_remote_ = false;
  /// Why the latest request was not acknowledged, if it may arrive all the same.
  std::optional<Error> send_error_;
  std::optional<Posted> posted_;
  /// The memory of the requests in flight.
  std::vector<char> request_;
  std::vector<std::byte> frame_;
  NbdHandle handle_;
};

}  // namespace varve
