#include "nbd/protocol/control/group_messages.h"

#include "nbd/protocol/wire/text.h"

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
  if (codec.has("action", !round.makes_snapshot())) {
    named_field(codec, "action", round.action, kActionNames);
  }
  round.label = label;
}

void convert(JsonCodec& codec, HexBytes& bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string text;
  text.reserve(2 * bytes.size());
  for (const std::byte byte : bytes) {
    text += kDigits[std::to_integer<std::size_t>(byte) / 16];
    text += kDigits[std::to_integer<std::size_t>(byte) % 16];
  }
  codec.value(text);
  if (!codec.is_reading()) return;
  for (std::size_t at = 0; at < text.size(); at += 2) {
    const auto byte = whole_number<std::uint8_t>(std::string_view(text).substr(at, 2), 16);
    if (!byte || text.size() % 2 != 0) {
      return codec.check(fail(Errc::invalid, "a bundle is not in pairs of hexadecimal digits"));
    }
    bytes.push_back(std::byte{*byte});
  }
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
