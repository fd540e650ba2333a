#include "nbd/protocol/control/group_messages.h"

namespace varve {

Json describe(const GroupMembers& members) {
  Json described{{"ids", Json::array()}, {"addresses", Json::array()}};
  for (const GroupMember& member : members) {
    described["ids"].push_back(member.id);
    described["addresses"].push_back(member.address);
  }
  return described;
}

Json describe(const Round& round) {
  Json described = describe(round.members);
  described["round"] = round.id;
  described["epoch"] = round.epoch;
  described["time"] = round.time.time_since_epoch().count();
  described["writer"] = round.writer;
  described["prepared"] = round.is_prepared;
  described["transient"] = round.is_transient;
  described["partial"] = round.is_partial;
  if (!round.label.empty()) described["label"] = round.label;
  return described;
}

Json describe(const GroupState& state) {
  Json described{{"last_batch", state.last_batch}, {"groups", Json::array()}};
  if (state.round) described["unfinished"] = describe(*state.round);
  for (const Group& group : state.groups) {
    Json& entry = described["groups"].emplace_back(describe(group.members));
    entry["round"] = group.round;
    entry["epoch"] = group.epoch;
    entry["shared"] = group.shared;
    entry["partial"] = group.is_partial;
  }
  return described;
}

GroupMembers take_members(Request& request) {
  const std::vector<Json> ids = request.list("ids", Json::value_t::number_unsigned);
  const std::vector<Json> addresses = request.list("addresses", Json::value_t::string);
  GroupMembers members;
  for (std::size_t i = 0; i < ids.size(); ++i) {
    members.push_back({ids[i], i < addresses.size() ? addresses[i].get<std::string>() : ""});
  }
  return members;
}

Round take_round(Request& request) {
  return {.id = RoundId{request.number("round")},
          .epoch = Epoch{request.number("epoch")},
          .members = take_members(request),
          .label = request.label("label"),
          .time = request.time("time"),
          .writer = BatchWriterId{request.number("writer")},
          .is_prepared = request.flag("prepared"),
          .is_transient = request.flag("transient"),
          .is_partial = request.flag("partial")};
}

Result<GroupState> parse_group_state(const Json& described) {
  GroupState state{.last_batch = described.at("last_batch")};
  if (described.contains("unfinished")) {
    Request fields(described.at("unfinished"));
    state.round = take_round(fields);
    VARVE_TRY(fields.finish());
  }
  for (const Json& entry : described.at("groups")) {
    Request fields(entry);
    state.groups.push_back({take_members(fields), RoundId{fields.number("round")},
                            Epoch{fields.number("epoch")}, Epoch{fields.number("shared")},
                            fields.flag("partial")});
    VARVE_TRY(fields.finish());
  }
  return state;
}

}  // namespace varve
