// A leader's connection to one member of a group. Calls block, one thread at a time. Every failure
// names the member.
#pragma once

#include <optional>
#include <string>

#include "nbd/client/remote_store.h"
#include "nbd/protocol/control/group_messages.h"

namespace varve {

/// What the members record of a URI.
[[nodiscard]] std::string address_of(const std::string& uri);
[[nodiscard]] Result<> check_is_uri(const std::string& text);
/// Puts the URI before the error's message.
[[nodiscard]] Failure with_context(const std::string& uri, const Error& error);

class Member {
 public:
  /// `name` is a volume or a shard; by default, the export that the URI names. Nothing is connected
  /// yet.
  Member(std::string address, std::chrono::milliseconds timeout, std::string name = "")
      : server_(std::move(address), timeout), name_(std::move(name)) {}

  [[nodiscard]] const std::string& uri() const { return server_.address(); }
  [[nodiscard]] std::chrono::milliseconds timeout() const { return server_.timeout(); }
  [[nodiscard]] const std::string& name() const {
    return name_.empty() ? server_.named_export() : name_;
  }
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

  /// Sends a request that needs the claim, and fills in its `holder`. It does not wait.
  template <typename Request>
  [[nodiscard]] Result<> start_order(Request request) {
    request.holder = {state_.shard, claim_};
    return post_order(encode_request(std::move(request)));
  }
  [[nodiscard]] Result<> finish_order();
  template <typename Request>
  [[nodiscard]] Result<> order(Request request) {
    return start_order(std::move(request)).and_then([this] { return finish_order(); });
  }
  /// Any control request.
  template <typename Request, typename Reply = typename Request::Reply>
  [[nodiscard]] Result<Reply> call(const Request& request) {
    // A claim ends with its connection.
    if (server_.has_hung_up()) disconnect();
    Result<Reply> reply = server_.call<Request, Reply>(request);
    if (!reply) return failed(reply.error());
    return reply;
  }

  [[nodiscard]] Failure with_context(const Error& error) const {
    return varve::with_context(uri(), error);
  }

 private:
  [[nodiscard]] Result<> post_order(const std::string& request);
  [[nodiscard]] Failure failed(const Error& error);
  [[nodiscard]] Result<> learn(Result<MemberState> state);

  RemoteStore server_;
  std::string name_;
  MemberState state_;
  ClaimId claim_{};
};

}  // namespace varve
