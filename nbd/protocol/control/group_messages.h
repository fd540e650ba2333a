// What the leader of a group asks of one member. docs/protocol.md says what each command is
// for.
#pragma once

#include <map>

#include "nbd/protocol/control/field_types.h"
#include "store/api/group.h"

namespace varve {

/// How long the writes of a member wait for the others at most.
inline constexpr std::chrono::seconds kLongestGroupPause{2};
/// A server may take a quarter of a second to answer about a claim.
inline constexpr std::chrono::milliseconds kShortestGroupTimeout{500};
inline constexpr std::chrono::minutes kLongestGroupTimeout{30};

struct HexBytes : std::vector<std::byte> {};

void convert(JsonCodec& codec, HexBytes& bytes);
void fields(JsonCodec& codec, GroupMembers& members);
void fields(JsonCodec& codec, Round& round);
void fields(JsonCodec& codec, Group& group);
void fields(JsonCodec& codec, GroupState& state);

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
  /// Only in the reply that grants it.
  std::optional<ClaimId> claim;
  /// The first release has none of these three. The grants are by volume, in bytes.
  std::optional<std::map<std::string, std::uint64_t>> grants;
  bool knows_actions = false;
  bool takes_group_batch = false;
  VARVE_FIELDS(id, server, shard, hce, staging, changed, intent_logs, group, claim, grants,
               knows_actions, takes_group_batch)

  [[nodiscard]] bool has_begun(RoundId round) const {
    return group.round && group.round->id == round;
  }
  [[nodiscard]] bool has_committed(RoundId round) const {
    return std::ranges::find(group.groups, round, &Group::round) != group.groups.end();
  }
};

struct GroupStateRequest {
  /// Empty means the only volume.
  std::string name;
  VARVE_REQUEST("group state", MemberState, name)
};

struct GroupClaimRequest {
  Name shard;
  std::chrono::milliseconds term_ms{};
  bool wait = false;
  VARVE_REQUEST("group claim", MemberState, shard, term_ms, wait)
};

struct ClaimHolder {
  Name shard;
  ClaimId claim{};
  VARVE_FIELDS(shard, claim)
};

struct GroupWatchReply {
  bool wanted = false;
  VARVE_FIELDS(wanted)
};

struct GroupWatchRequest {
  ClaimHolder holder;
  bool wanted = false;
  VARVE_REQUEST("group watch", GroupWatchReply, holder, wanted)
};

struct GroupReleaseRequest {
  ClaimHolder holder;
  VARVE_REQUEST("group release", NoFields, holder)
};

struct GroupBeginRequest {
  ClaimHolder holder;
  Round round;
  bool may_be_closed = false;
  bool force = false;
  VARVE_REQUEST("group begin", MemberState, holder, round, may_be_closed, force)
};

/// Begins a batch, stores a bundle for each named volume, and seals it, all with one flush. If the
/// round has no other member, it also commits it.
struct GroupBatchRequest {
  ClaimHolder holder;
  Round round;
  std::map<std::string, HexBytes> bundles;
  VARVE_REQUEST("group batch", MemberState, holder, round, bundles)
};

struct GroupGrantRequest {
  ClaimHolder holder;
  Name volume;
  std::uint64_t least_bytes = 0;
  std::uint64_t wanted_bytes = 0;
  std::chrono::milliseconds wait_ms{};
  VARVE_REQUEST("group grant", MemberState, holder, volume, least_bytes, wanted_bytes, wait_ms)
};

struct GroupResumeRequest {
  ClaimHolder holder;
  VARVE_REQUEST("group resume", MemberState, holder)
};

struct GroupSealRequest {
  ClaimHolder holder;
  RoundId round{};
  VARVE_REQUEST("group seal", MemberState, holder, round)
};

struct GroupDecideRequest {
  ClaimHolder holder;
  RoundId round{};
  VARVE_REQUEST("group decide", MemberState, holder, round)
};

struct GroupCancelRequest {
  ClaimHolder holder;
  RoundId round{};
  VARVE_REQUEST("group cancel", MemberState, holder, round)
};

struct GroupSettleRequest {
  ClaimHolder holder;
  RoundId round{};
  GroupMembers members;
  VARVE_REQUEST("group settle", MemberState, holder, round, members)
};

}  // namespace varve
