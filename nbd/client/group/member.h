// A leader's connection to one member of a group. Calls block, one thread at a time. Every failure
// names the member.
#pragma once

#include <optional>
#include <string>

#include "nbd/client/control_client.h"
#include "nbd/protocol/control/group_messages.h"

namespace varve {

/// What the members record of a URI.
[[nodiscard]] std::string address_of(const std::string& uri);
/// Puts the URI before the error's message.
[[nodiscard]] Failure with_context(const std::string& uri, const Error& error);

class Member {
 public:
  /// The URI's export name is a volume or a shard. Nothing is connected yet.
  Member(std::string uri, std::chrono::milliseconds timeout)
      : uri_(std::move(uri)), timeout_(timeout) {}

  [[nodiscard]] const std::string& uri() const { return uri_; }
  /// As of the latest answer.
  [[nodiscard]] const MemberState& state() const { return state_; }
  /// ClaimId{} unless the claim has been taken, and is not known to have ended.
  [[nodiscard]] ClaimId claim() const { return claim_; }
  /// How the other members come to know this one.
  [[nodiscard]] GroupMember as_recorded() const;

  /// Connects if need be. The member must be the same shard as ever.
  [[nodiscard]] Result<> look();
  /// False if someone else has the claim, who is then asked for it. `waits` adds a moment for that.
  [[nodiscard]] Result<bool> take_claim(std::chrono::milliseconds term, bool waits);
  void release();
  /// Also ends the claim.
  void disconnect();

  /// Sends a request that needs the claim, and fills in its `holder`.
  template <typename Request>
  [[nodiscard]] Result<> order(Request request) {
    if (claim_ == ClaimId{}) {
      return with_context({Errc::closed, "the connection to the server was lost"});
    }
    request.holder = {state_.shard, claim_};
    return learn(call(request));
  }
  /// Any control request.
  template <typename Request, typename Reply = typename Request::Reply>
  [[nodiscard]] Result<Reply> call(const Request& request) {
    VARVE_TRY(connect());
    Result<Reply> reply = exchange(encode_request(request)).and_then(decode_reply<Reply>);
    if (!reply) return with_context(reply.error());
    return reply;
  }

  [[nodiscard]] Failure with_context(const Error& error) const {
    return varve::with_context(uri_, error);
  }

 private:
  [[nodiscard]] Result<> connect();
  [[nodiscard]] Result<std::string> exchange(const std::string& request);
  [[nodiscard]] Result<> learn(Result<MemberState> state);

  std::string uri_;
  std::chrono::milliseconds timeout_;
  std::string name_;
  std::optional<ControlClient> control_;
  MemberState state_;
  ClaimId claim_{};
};

}  // namespace varve
