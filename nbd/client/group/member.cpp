#include "nbd/client/group/member.h"

#include "nbd/protocol/wire/text.h"
#include "store/api/limits.h"

namespace varve {

std::string address_of(const std::string& uri) {
  return printable(uri.substr(0, kMaxAddressBytes));
}

GroupMember Member::as_recorded() const { return {state_.id, address_of(uri_)}; }

Failure with_context(const std::string& uri, const Error& error) {
  const std::string address = address_of(uri);
  if (error.message.find(address) != std::string::npos) return Failure(error);
  return fail(error.code, "{}: {}", address, error.message);
}

Result<> Member::connect() {
  if (control_) return {};
  if (!is_nbd_uri(uri_)) {
    return fail(Errc::invalid, "{} is not an NBD URI, such as nbd+unix:///disk?socket=varve.sock",
                quote(uri_));
  }
  Result<ControlClient> client = ControlClient::connect(uri_, timeout_);
  if (!client) return with_context(client.error());
  name_ = client->named_export();
  control_.emplace(std::move(*client));
  return {};
}

void Member::disconnect() {
  control_.reset();
  claim_ = {};
}

Result<std::string> Member::exchange(const std::string& request) {
  ControlClient& control = control_.value();
  Result<std::string> text = control.send(request).and_then(
      [&] { return control.receive([](const std::string& /*progress*/) {}); });
  if (!text) disconnect();
  return text;
}

Result<> Member::learn(Result<MemberState> state) {
  VARVE_TRY(state);
  if (state_.id != MemberId{} && state_.id != state->id) {
    disconnect();
    return with_context({Errc::exists, "this address now serves a different store or shard"});
  }
  state_ = std::move(*state);
  claim_ = state_.claim.value_or(claim_);
  return {};
}

Result<> Member::look() {
  VARVE_TRY(connect());
  return learn(call(GroupStateRequest{name_}));
}

Result<bool> Member::take_claim(std::chrono::milliseconds term, bool waits) {
  if (claim_ != ClaimId{}) return true;
  VARVE_TRY(learn(call(GroupClaimRequest{state_.shard, term, waits})));
  return claim_ != ClaimId{};
}

void Member::release() {
  const ClaimId claim = std::exchange(claim_, {});
  if (claim == ClaimId{}) return;
  // If this fails the connection is closed, and that ends the claim too.
  std::ignore = call(GroupReleaseRequest{{state_.shard, claim}});
}

}  // namespace varve
