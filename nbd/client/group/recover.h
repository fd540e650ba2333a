// Brings the members of a group to one epoch again, after a leader or a member has failed.
#pragma once

#include "nbd/client/group/members.h"

namespace varve {

struct Resolution {
  /// The rounds that some member had committed, and now all have.
  std::vector<Round> finished;
  /// The rounds that none had.
  std::vector<Round> cancelled;
};

/// Ends the rounds that an earlier leader left unfinished, by the members' own state alone.
/// The caller has the claims of `members`. A round's other members are needed only if they alone
/// could have committed it; those with an address in `excluded` count as not having done so.
[[nodiscard]] Result<Resolution> resolve(const Members& members,
                                         std::span<const std::string> excluded = {});

/// Commits and settles a round that all of its members have prepared.
[[nodiscard]] Result<> decide(const Members& members, const Round& round);
/// Tells the round's members that all have committed it, so that they stop holding the one before.
[[nodiscard]] Result<> settle(const Members& members, RoundId round, const GroupMembers& group);

struct RecoverOptions {
  /// The addresses of members that are gone for good.
  std::vector<std::string> excluded;
  bool force = false;
};

struct Recovery {
  /// The last snapshot that all members share, or zero.
  Epoch epoch{};
  Resolution resolution;
  /// What was given up, for people.
  std::vector<std::string> discarded;
};

/// Finishes a partial command, or cancels a partial abort, rollback or slip. Otherwise it takes the
/// members back to the last snapshot that they share, but without `force` only if that discards no
/// more than an unfinished batch.
[[nodiscard]] Result<Recovery> recover_group(const Members& members, const RecoverOptions& options);

}  // namespace varve
