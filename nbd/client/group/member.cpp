#include "nbd/client/group/member.h"

#include "nbd/protocol/wire/text.h"
#include "store/api/limits.h"

namespace varve {

std::string address_of(const std::string& uri) {
  return printable(uri.substr(0, kMaxAddressBytes));
}

GroupMember Member::as_recorded() const { return {state_.id, address_of(uri())}; }

Result<> check_is_uri(const std::string& text) {
  if (is_nbd_uri(text)) return {};
  return fail(Errc::invalid, "{} is not an NBD URI, such as nbd+unix:///disk?socket=varve.sock",
              quote(text));
}

Failure with_context(const std::string& uri, const Error& error) {
  const std::string address = address_of(uri);
  if (error.message.find(address) != std::string::npos) return Failure(error);
  return fail(error.code, "{}: {}", address, error.message);
}

void Member::disconnect() {
  server_.disconnect();
  claim_ = {};
}

Failure Member::failed(const Error& error) {
  if (!server_.is_connected()) claim_ = {};
  return with_context(error);
}

Result<> Member::post_order(const std::string& request) {
  const Result<> posted = claim_ == ClaimId{} ? connection_lost() : server_.post(request);
  return posted ? posted : failed(posted.error());
}

Result<> Member::finish_order() {
  Result<MemberState> state = server_.collect().and_then(decode_reply<MemberState>);
  return state ? learn(std::move(state)) : failed(state.error());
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
  if (server_.has_hung_up()) disconnect();
  if (const Result<> connected = server_.connect(); !connected) return failed(connected.error());
  return learn(call(GroupStateRequest{name()}));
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
