// A leader's connection to one member of a group. Calls block, one thread at a time. Every failure
// names the member.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <vector>

#include "nbd/client/control_client.h"
#include "store/api/group.h"

namespace varve {

/// What the members record of a URI.
[[nodiscard]] std::string address_of(const std::string& uri);
/// Puts the URI before the error's message.
[[nodiscard]] Failure with_context(const std::string& uri, const Error& error);

struct MemberState {
  MemberId id{};
  /// Differs between servers, also if their stores are copies of one another.
  std::uint64_t server = 0;
  std::string shard;
  Epoch hce{};
  Epoch staging{};
  bool changed = false;
  std::vector<Epoch> intent_logs;
  GroupState group;

  [[nodiscard]] bool has_begun(RoundId round) const {
    return group.round && group.round->id == round;
  }
  [[nodiscard]] bool has_committed(RoundId round) const;
};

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

  /// One of the holder's commands, such as "group seal".
  [[nodiscard]] Result<> order(std::string_view command, nlohmann::json fields);
  [[nodiscard]] Result<> order(std::string_view command, RoundId round);
  /// Any control request.
  [[nodiscard]] Result<nlohmann::json> call(const nlohmann::json& request);

  [[nodiscard]] Failure with_context(const Error& error) const {
    return varve::with_context(uri_, error);
  }

 private:
  [[nodiscard]] Result<> connect();
  /// Makes a request whose answer is the member's state.
  [[nodiscard]] Result<> learn(const nlohmann::json& request);

  std::string uri_;
  std::chrono::milliseconds timeout_;
  std::string name_;
  std::optional<ControlClient> control_;
  MemberState state_;
  ClaimId claim_{};
};

}  // namespace varve
