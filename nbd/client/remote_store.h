// A server's store, for commands. It connects when it must, and again after a failure. Calls block,
// one thread at a time.
#pragma once

#include "nbd/client/control_client.h"
#include "nbd/protocol/control/json_codec.h"

namespace varve {

class RemoteStore {
 public:
  /// The address is as for connect_handle().
  RemoteStore(std::string address, std::chrono::milliseconds timeout)
      : address_(std::move(address)), timeout_(timeout) {}

  [[nodiscard]] const std::string& address() const { return address_; }
  [[nodiscard]] std::chrono::milliseconds timeout() const { return timeout_; }
  /// The export that the URI names, if any, once it has been connected.
  [[nodiscard]] const std::string& named_export() const { return named_export_; }

  /// Also replaces a connection that the server has closed.
  [[nodiscard]] Result<> connect();
  [[nodiscard]] bool is_connected() const { return control_.has_value(); }
  [[nodiscard]] bool has_hung_up() const { return control_ && control_->has_hung_up(); }
  void disconnect() { control_.reset(); }

  /// Sends a request on the connection that there is, and does not wait.
  [[nodiscard]] Result<> post(std::string_view request);
  /// Waits for the reply to what was posted. If that fails, the connection is closed.
  [[nodiscard]] Result<std::string> collect();

  /// If the reply has several forms, name the one to expect.
  template <typename Request, typename Reply = typename Request::Reply>
  [[nodiscard]] Result<Reply> call(const Request& request) {
    VARVE_TRY(connect());
    VARVE_TRY(post(encode_request(request)));
    return collect().and_then(decode_reply<Reply>);
  }

 private:
  std::string address_;
  std::chrono::milliseconds timeout_;
  std::string named_export_;
  std::optional<ControlClient> control_;
};

}  // namespace varve
