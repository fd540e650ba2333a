// The JSON in which a group's leader and its members tell each other of rounds.
#pragma once

#include "nbd/protocol/control/request.h"
#include "store/api/group.h"

namespace varve {

/// How long the writes of a member wait for the others at most.
inline constexpr std::chrono::seconds kLongestGroupPause{2};
/// A server may take a quarter of a second to answer about a claim.
inline constexpr std::chrono::milliseconds kShortestGroupTimeout{500};
inline constexpr std::chrono::minutes kLongestGroupTimeout{30};

/// Both give flat objects, which can be requests.
[[nodiscard]] Json describe(const GroupMembers& members);
[[nodiscard]] Json describe(const Round& round);
[[nodiscard]] Json describe(const GroupState& state);

[[nodiscard]] GroupMembers take_members(Request& request);
[[nodiscard]] Round take_round(Request& request);
[[nodiscard]] Result<GroupState> parse_group_state(const Json& described);

}  // namespace varve
