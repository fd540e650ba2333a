// Control messages as they travel, and replies from servers that are older, newer or not Varve.

#include <gtest/gtest.h>

#include <nlohmann/json.hpp>

#include "nbd/protocol/control/group_messages.h"
#include "nbd/protocol/control/media_messages.h"
#include "nbd/protocol/control/query_messages.h"
#include "nbd/protocol/control/send_messages.h"

namespace varve {
namespace {

TEST(Messages, ARequestLeavesOutWhatIsNotGiven) {
  EXPECT_EQ(encode_request(CommitRequest{"disk"}), R"({"command":"commit","name":"disk"})");
  EXPECT_EQ(
      encode_request(CommitRequest{.name = "d", .epoch = Epoch{}, .label = "a", .sync = true}),
      R"({"command":"commit","epoch":0,"label":"a","name":"d","sync":true})");
}

TEST(Messages, AnIdKeepsAllItsBits) {
  EXPECT_EQ(encode_request(LeaseRemoveRequest{LeaseId{~std::uint64_t{}}, "d"}),
            R"({"command":"lease remove","lease":18446744073709551615,"name":"d"})");
}

TEST(Messages, AReplyMayLackLaterFieldsAndHaveUnknownOnes) {
  const Result<VolumeInfo> volume = decode_reply<VolumeInfo>(
      R"({"name":"d","shard":"s","size_bytes":5,"origin":"","clients":0,"colour":[{}]})");
  ASSERT_TRUE(volume) << volume.error().message;
  EXPECT_EQ(volume->size_bytes, 5);
  EXPECT_FALSE(volume->is_incomplete);
  EXPECT_EQ(volume->settings.packing(), Packing{});
}

TEST(Messages, AMissingListIsNotTakenForAnEmptyOne) {
  const Result<DeltaReply> delta = decode_reply<DeltaReply>(R"({"end":9,"holes":[]})");
  ASSERT_FALSE(delta);
  EXPECT_EQ(delta.error().code, Errc::unsupported);
  EXPECT_NE(delta.error().message.find("'data'"), std::string::npos) << delta.error().message;
}

TEST(Messages, AnErrorIsAFailureWhateverItsShape) {
  const auto busy = decode_reply<NoFields>(encode_reply(Error{Errc::busy, "later"}));
  ASSERT_FALSE(busy);
  EXPECT_EQ(busy.error().code, Errc::busy);
  EXPECT_EQ(busy.error().message, "later");
  for (const char* text : {R"({"error":"x","code":"new"})", R"({"error":"x"})", R"({"error":7})",
                           R"({"error":null})", R"({"error":"x","code":7})", "[]", "7", "", "{"}) {
    EXPECT_FALSE(decode_reply<NoFields>(text)) << text;
  }
}

/// The reply survives the way there and back. With a value of another type in any one place, it is
/// refused, unless that field is only derived from others.
template <typename Reply>
void expect_checked(const Reply& reply) {
  const std::set<std::string> derived{"degraded", "compression_ratio", "damage_remaining",
                                      "command"};
  const std::string text = encode_reply(reply);
  EXPECT_EQ(encode_reply(decode_reply<Reply>(text).value()), text);
  const nlohmann::json whole = nlohmann::json::parse(text);
  const nlohmann::json leaves = whole.flatten();
  for (const auto& leaf : leaves.items()) {
    for (nlohmann::json::json_pointer place(leaf.key()); !place.empty(); place.pop_back()) {
      nlohmann::json spoilt = whole;
      spoilt[place] = -1;
      EXPECT_EQ(decode_reply<Reply>(spoilt.dump()).has_value(), derived.contains(place.back()))
          << place.to_string() << " in " << text;
    }
  }
}

TEST(Messages, EveryFieldOfAReplyIsChecked) {
  const WallTime time(std::chrono::seconds(1'700'000'000));
  const StoreInfo store{.id = "1",
                        .halves = {{"/a", HalfInfo::State::syncing}},
                        .parent = Parent{Parent::Relation::detached, "/b", time}};
  const ExportStat summary{.volumes = {{.name = "d", .settings = Settings(kMinSaving, 9)}},
                           .connections = {{.export_name = "d", .tls = true}}};
  const Round round{.members = {{MemberId{1}, "a"}}, .label = "first", .time = time};
  expect_checked(TrafficReply{store, {{"read", {1, 2, 3, 4}}}});
  expect_checked(TimelineStat{.summary = summary,
                              .settings = Settings(kKeep, {.daily = 2}),
                              .snapshots = {{.usage = {9, 4}, .label = "", .held = false}},
                              .next = StatRequest{ExportName{"d"}, Epoch{2}}});
  expect_checked(CheckReply{{.damage = {{.epochs = {Epoch{3}}}}}});
  expect_checked(HistoryReply{.snapshots = {{Epoch{1}, "first", time, 7}}, .next = Epoch{2}});
  expect_checked(DeltaReply{9, {{1, 2}}, {{3, 4}}});
  expect_checked(MemberState{.group = {round, {{round.members}}}, .claim = ClaimId{5}});
}

}  // namespace
}  // namespace varve
