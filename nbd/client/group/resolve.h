// Ends the rounds that an earlier leader left unfinished, by the members' own state alone.
#pragma once

#include "nbd/client/group/members.h"

namespace varve {

struct Resolution {
  /// The rounds that some member had committed, and now all have.
  std::vector<Round> finished;
  /// The rounds that none had.
  std::vector<Round> cancelled;
};

/// The caller has the claims of `members`. A round's other members are needed only if they alone
/// could have committed it; those with an address in `excluded` count as not having done so.
[[nodiscard]] Result<Resolution> resolve(const Members& members,
                                         std::span<const std::string> excluded = {});

/// Tells the round's members that all have committed it, so that they stop holding the one before.
[[nodiscard]] Result<> settle(const Members& members, RoundId round, const GroupMembers& group);

}  // namespace varve
