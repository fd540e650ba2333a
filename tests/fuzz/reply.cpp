// The input is what a server answers to a control request. It is read as each kind of reply.

#include "nbd/protocol/control/group_messages.h"
#include "nbd/protocol/control/media_messages.h"
#include "nbd/protocol/control/query_messages.h"
#include "nbd/protocol/control/send_messages.h"
#include "nbd/protocol/wire/bytes.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::reply_target {
namespace {

std::vector<Input> seeds() {
  const StoreInfo store{.halves = {{"/a"}}, .parent = Parent{}};
  const TimelineStat timeline{.summary = {.volumes = {{.name = "d"}}, .connections = {{}}},
                              .settings = Settings(kKeep, {.last = 1}),
                              .snapshots = {{.label = "a", .unique_bytes = 1}},
                              .next = StatRequest{ExportName{"d"}, Epoch{2}}};
  const MemberState member{.group = {Round{.members = {{MemberId{1}, "a"}}}, {Group{}}}};
  std::vector<Input> inputs;
  for (const std::string& text :
       {encode_reply(TrafficReply{store, {{"read", {}}}}), encode_reply(timeline),
        encode_reply(member), encode_reply(CheckReply{{.damage = {Damage{}}}}),
        encode_reply(HistoryReply{.snapshots = {SnapshotInfo{}}}),
        encode_reply(DeltaReply{.data = {Range{}}}), encode_reply(Error{Errc::busy, "later"})}) {
    wire::append_bytes(inputs.emplace_back(), wire::bytes_of(text));
  }
  return inputs;
}

/// Whatever is accepted can be written, and is then accepted again.
template <typename Reply>
void read_as(const std::string& text) {
  const Result<Reply> reply = decode_reply<Reply>(text);
  VARVE_ASSERT(!reply || decode_reply<Reply>(encode_reply(*reply)));
}

void run_input(Bytes input) {
  const std::string text(wire::text_of(input));
  read_as<TrafficReply>(text);
  read_as<TimelineStat>(text);
  read_as<MemberState>(text);
  read_as<CheckReply>(text);
  read_as<HistoryReply>(text);
  read_as<DeltaReply>(text);
}

const Target kTarget("reply", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::reply_target
