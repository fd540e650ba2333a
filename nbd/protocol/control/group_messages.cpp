#include "nbd/protocol/control/group_messages.h"

namespace varve {

void fields(JsonCodec& codec, GroupMembers& members) {
  std::vector<MemberId> ids;
  std::vector<std::string> addresses;
  for (const GroupMember& member : members) {
    ids.push_back(member.id);
    addresses.push_back(member.address);
  }
  codec.field("ids", ids);
  codec.field("addresses", addresses);
  addresses.resize(ids.size());
  members.clear();
  for (std::size_t i = 0; i < ids.size(); ++i) members.push_back({ids[i], addresses[i]});
}

void fields(JsonCodec& codec, Round& round) {
  OptionalLabel label = round.label;
  fields(codec, round.members);
  codec.field("round", round.id);
  codec.field("epoch", round.epoch);
  codec.field("label", label);
  codec.field("time", round.time);
  codec.field("writer", round.writer);
  codec.field("prepared", round.is_prepared);
  codec.field("transient", round.is_transient);
  codec.field("partial", round.is_partial);
  round.label = label;
}

void fields(JsonCodec& codec, Group& group) {
  fields(codec, group.members);
  codec.field("round", group.round);
  codec.field("epoch", group.epoch);
  codec.field("shared", group.shared);
  codec.field("partial", group.is_partial);
}

void fields(JsonCodec& codec, GroupState& state) {
  codec.field("unfinished", state.round);
  codec.field("groups", state.groups);
  codec.field("last_batch", state.last_batch);
}

}  // namespace varve
