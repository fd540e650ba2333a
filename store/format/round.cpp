#include "store/format/round.h"

#include "store/api/limits.h"
#include "store/format/command.h"
#include "store/format/geometry.h"

namespace varve {
namespace {

void encode_members(Encoder& out, const GroupMembers& members) {
  out.varint(members.size());
  for (const GroupMember& member : members) {
    out.varint(member.id);
    out.text(member.address);
  }
}

GroupMembers decode_members(Decoder& in) {
  GroupMembers members;
  for (std::size_t left = in.up_to(kMaxGroupMembers); left > 0; --left) {
    members.push_back({MemberId{in.varint()}, in.text(kMaxAddressBytes)});
  }
  return members;
}

}  // namespace

void encode_round(Encoder& out, const Round& round) {
  out.varint(round.id);
  out.varint(round.epoch);
  encode_members(out, round.members);
  out.text(round.label);
  encode_time(out, round.time);
  out.varint(round.writer);
  out.varint(round.is_prepared);
  out.varint(round.is_transient);
  out.varint(round.is_partial);
}

Round decode_round(Decoder& in) {
  return {.id = RoundId{in.varint()},
          .epoch = in.up_to(kMaxEpoch),
          .members = decode_members(in),
          .label = in.text(kMaxNameBytes),
          .time = decode_time(in),
          .writer = BatchWriterId{in.varint()},
          .is_prepared = in.flag(),
          .is_transient = in.flag(),
          .is_partial = in.flag()};
}

void encode_group_state(Encoder& out, const GroupState& state) {
  out.varint(state.round.has_value());
  if (state.round) encode_round(out, *state.round);
  out.varint(state.groups.size());
  for (const Group& group : state.groups) {
    encode_members(out, group.members);
    out.varint(group.round);
    out.varint(group.epoch);
    out.varint(group.shared);
    out.varint(group.is_partial);
  }
  out.varint(state.last_batch);
}

GroupState decode_group_state(Decoder& in) {
  GroupState state;
  if (in.flag()) state.round = decode_round(in);
  for (std::size_t left = in.up_to(kMaxGroups); left > 0; --left) {
    state.groups.push_back({decode_members(in), RoundId{in.varint()}, in.up_to(kMaxEpoch),
                            in.up_to(kMaxEpoch), in.flag()});
  }
  state.last_batch = RoundId{in.varint()};
  return state;
}

}  // namespace varve
