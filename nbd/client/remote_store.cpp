#include "nbd/client/remote_store.h"

namespace varve {

Result<> RemoteStore::connect() {
  if (is_connected() && !has_hung_up()) return {};
  control_.reset();
  Result<ControlClient> client = ControlClient::connect(address_, timeout_);
  if (!client) return failure_of(client);
  named_export_ = client->named_export();
  control_.emplace(std::move(*client));
  return {};
}

Result<> RemoteStore::post(std::string_view request) {
  if (!control_) return connection_lost();
  Result<> posted = control_->post(request);
  if (!posted) disconnect();
  return posted;
}

Result<std::string> RemoteStore::collect() {
  if (!control_) return connection_lost();
  Result<std::string> reply = control_->receive([](const std::string& /*progress*/) {});
  if (!reply) disconnect();
  return reply;
}

}  // namespace varve
