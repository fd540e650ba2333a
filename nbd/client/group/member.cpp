#include "nbd/client/group/member.h"

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/group_messages.h"
#include "store/api/limits.h"

namespace varve {
namespace {

Result<MemberState> parse_state(const Json& reply) {
  return parse_group_state(reply).map([&](GroupState group) {
    return MemberState{.id = reply.at("id"),
                       .server = reply.at("server"),
                       .shard = reply.at("shard"),
                       .hce = reply.at("hce"),
                       .staging = reply.at("staging"),
                       .changed = reply.at("changed"),
                       .intent_logs = reply.at("intent_logs"),
                       .group = std::move(group)};
  });
}

}  // namespace

std::string address_of(const std::string& uri) {
  std::string address = uri.substr(0, kMaxAddressBytes);
  std::ranges::replace_if(address, [](char c) { return c < ' ' || c > '~'; }, '?');
  return address;
}

bool MemberState::has_committed(RoundId round) const {
  return std::ranges::find(group.groups, round, &Group::round) != group.groups.end();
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

Result<Json> Member::call(const Json& request) {
  VARVE_TRY(connect());
  ControlClient& control = control_.value();
  const Result<std::string> text = control.send(json_text(request)).and_then([&] {
    return control.receive([](const std::string& /*progress*/) {});
  });
  if (!text) disconnect();
  Result<Json> reply = text.and_then(parse_reply);
  if (!reply) return with_context(reply.error());
  return reply;
}

Result<> Member::learn(const Json& request) {
  const Result<Json> reply = call(request);
  VARVE_TRY(reply);
  try {
    Result<MemberState> state = parse_state(*reply);
    if (!state) return with_context(state.error());
    if (state_.id != MemberId{} && state_.id != state->id) {
      disconnect();
      return with_context({Errc::exists, "this is now another store or shard than it was"});
    }
    state_ = std::move(*state);
    claim_ = reply->value("claim", claim_);
  } catch (const Json::exception&) {
    return with_context(
        {Errc::unsupported, "cannot read the reply; use the same release as the server"});
  }
  return {};
}

Result<> Member::look() {
  VARVE_TRY(connect());
  return learn({{"command", "group state"}, {"name", name_}});
}

Result<bool> Member::take_claim(std::chrono::milliseconds term, bool waits) {
  if (claim_ != ClaimId{}) return true;
  VARVE_TRY(learn({{"command", "group claim"},
                   {"shard", state_.shard},
                   {"term_ms", term.count()},
                   {"wait", waits}}));
  return claim_ != ClaimId{};
}

void Member::release() {
  const ClaimId claim = std::exchange(claim_, {});
  if (claim == ClaimId{}) return;
  // If this fails the connection is closed, and that ends the claim too.
  std::ignore = call({{"command", "group release"}, {"shard", state_.shard}, {"claim", claim}});
}

Result<> Member::order(std::string_view command, Json fields) {
  if (claim_ == ClaimId{})
    return with_context({Errc::closed, "the connection to the server was lost"});
  fields.update({{"command", command}, {"shard", state_.shard}, {"claim", claim_}});
  return learn(fields);
}

Result<> Member::order(std::string_view command, RoundId round) {
  return order(command, Json{{"round", round}});
}

}  // namespace varve
