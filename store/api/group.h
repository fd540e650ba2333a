// What a shard knows of the commits that it makes together with shards on other servers.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "iouring/executor.h"
#include "store/api/types.h"

namespace varve {

/// Names one try at a command of a group. It becomes the nonce of every member's snapshot.
enum class RoundId : std::uint64_t {};
/// Names one holder of a claim (store/schedule/claims.h). Zero is nobody.
enum class ClaimId : std::uint64_t {};
/// Names a shard among those of all stores.
enum class MemberId : std::uint64_t {};

struct GroupMember {
  MemberId id{};
  /// Where the member was found, for people.
  std::string address;
  UnknownFields unknown;

  bool operator==(const GroupMember&) const = default;
};

/// Ascending by id.
using GroupMembers = std::vector<GroupMember>;

/// A command of a group that has begun here, and is neither committed nor cancelled.
///
/// A plain round closes the epochs up to its own. A batch instead has its epoch's intent log to
/// itself, and closes nothing until it is committed, so cancelling it costs no other write. A round
/// with another action changes nothing until it is committed.
struct Round {
  /// The values are on disk.
  enum class Action : std::uint8_t { snapshot = 0, abort = 1, rollback = 2, slip = 3 };

  RoundId id{};
  /// The new snapshot, or else what the command of the action's name takes.
  Epoch epoch{};
  GroupMembers members;
  std::string label;
  WallTime time{};
  /// Who may write a batch. Nobody in a plain round.
  BatchWriterId writer{};
  /// From here on the round may be committed elsewhere, so this shard must stay able to commit it.
  bool is_prepared = false;
  /// The snapshot goes by itself once a later round has taken its place.
  bool is_transient = false;
  /// The members are only some of a larger group, so thinning need not spare the snapshot.
  bool is_partial = false;
  Action action = Action::snapshot;
  UnknownFields unknown;

  [[nodiscard]] bool makes_snapshot() const { return action == Action::snapshot; }
  [[nodiscard]] bool discards_writes() const {
    return action == Action::abort || action == Action::rollback;
  }
  [[nodiscard]] bool is_batch() const { return writer != BatchWriterId{}; }
  bool operator==(const Round&) const = default;
};

/// In the order of the enumeration. Each follows `varve group`.
inline constexpr std::array<std::string_view, 4> kActionNames{"commit", "abort", "rollback",
                                                              "slip"};

[[nodiscard]] constexpr std::string_view name_for(Round::Action action) {
  return kActionNames.at(raw(action));
}

/// The latest round that was committed here with one set of members. It outlives its snapshot,
/// because it is how the others learn that they must commit too.
struct Group {
  GroupMembers members;
  RoundId round{};
  /// That of their latest snapshot, or zero.
  Epoch epoch{};
  /// The newest epoch that every member is known to have committed.
  Epoch shared{};
  bool is_partial = false;
  UnknownFields unknown;
};

/// What a chunk or a hole takes of a grant (store/engine/grants.h), besides its stored bytes.
inline constexpr std::uint64_t kGrantBytesPerPiece = 304;

struct GroupState {
  std::optional<Round> round;
  std::vector<Group> groups;
  /// The latest batch that was committed.
  RoundId last_batch{};
};

}  // namespace varve
