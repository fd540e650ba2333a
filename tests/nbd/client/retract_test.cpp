// `varve group flush`, `abort`, `slip` and `rollback`.

#include <fmt/core.h>

#include <set>

#include "tests/nbd/client/group_test.h"

namespace varve::test {
namespace {

class GroupRetractTest : public GroupTest {
 protected:
  /// Snapshots 1 and 2 have "one." and "two.", and staging has "more".
  GroupRetractTest() {
    for (const char* text : {"one.", "two."}) {
      write_to("disk", text);
      group("commit");
    }
    write_to("disk", "more");
  }

  void write_to(const std::string& name, const std::string& text) {
    for (const Site& site : sites) site.write(name, 0, text);
  }
  [[nodiscard]] std::string starts(const std::string& name = "disk") const {
    return start_of(0, name) + start_of(1, name) + start_of(2, name);
  }
  [[nodiscard]] Arguments relayed_command(const Arguments& words) const {
    return Arguments{varve_program(), "group", words.front()} + relayed +
           Arguments(words.begin() + 1, words.end());
  }
};

TEST_F(GroupRetractTest, AFlushedIntentLogOutlastsTheServers) {
  write_to("disk+5", "five");
  EXPECT_EQ(group("flush", {"--epoch", "5"}).at("members").at(1).at("intent_logs"), Json{5});
  for (const Site& site : sites) {
    site.server->kill();
    site.server->start();
  }
  EXPECT_EQ(starts("disk+5"), "fivefivefive");
}

TEST_F(GroupRetractTest, EachCommandActsOnAllMembersAndMayBeRepeated) {
  write_to("disk+5", "five");
  for (int i = 0; i < 2; ++i) group("abort", {"--epoch", "4"});
  EXPECT_EQ(starts("disk+5"), "moremoremore");
  for (int i = 0; i < 2; ++i) group("abort");
  EXPECT_EQ(starts(), "two.two.two.");
  for (int i = 0; i < 2; ++i) EXPECT_EQ(group("rollback", {"--to", "1"}).at("epoch"), 1);
  EXPECT_EQ(starts(), "one.one.one.");
  sites[1].ok("commit", {"disk"});
  EXPECT_EQ(group("rollback").at("epoch"), 2);
  EXPECT_EQ(starts(), "two.two.two.");
  for (int i = 0; i < 2; ++i) EXPECT_EQ(group("slip", {"--epoch", "2"}).at("epoch"), 2);
  EXPECT_EQ(sites[0].epochs("disk"), std::vector<std::uint64_t>{2});
  EXPECT_EQ(sites[0].ok("history").at("entries").back().at("command"), "group slip disk --epoch 2");
}

TEST_F(GroupRetractTest, WhatOneMemberRefusesIsDoneOnNone) {
  {
    const NbdClient client(uris[2]);
    EXPECT_TRUE(is_refusal(attempt("abort"), uris[2] + ": a client is connected"));
    EXPECT_TRUE(is_refusal(attempt("rollback"), "use --force"));
  }
  sites[1].ok("drop", {"disk@1"});
  EXPECT_TRUE(is_refusal(attempt("rollback", {"--to", "1", "--force"}), "has no snapshot 1"));
  sites[1].ok("commit", {"disk"});
  EXPECT_TRUE(is_refusal(attempt("abort", {"--epoch", "3"}), "is committed"));
  EXPECT_EQ(starts(), "moremoremore");
  write_to("disk", "next");

  for (const std::size_t i : {0U, 2U}) sites.at(i).ok("commit", {"disk"});
  EXPECT_TRUE(is_refusal(attempt("rollback", {"--to", "3"}), "did not make snapshot 3 together"));
  NbdClient client(uris[2]);
  group("rollback", {"--to", "3", "--force"});
  EXPECT_EQ(starts(), "nextmorenext");
  EXPECT_NE(client.try_flush(), 0);
}

TEST_F(GroupRetractTest, AMemberInDoubtTakesNothingThatTheRollbackWouldDiscard) {
  kill_at(relayed_command({"rollback", "--to", "1"}), {"group decide"},
          [&] { return start_of(0) + start_of(1) == "one.one."; });
  EXPECT_EQ(group("status").at("members").at(2).at("unfinished"), "rollback");
  EXPECT_EQ(NbdClient(uris[2]).try_write(0, "lost"), EPERM);
  EXPECT_TRUE(is_refusal(sites[2].attempt("commit", {"disk"}), "unfinished group rollback"));
  EXPECT_TRUE(is_refusal(sites[2].attempt("drop", {"disk@1"}), "unfinished group rollback"));
  EXPECT_TRUE(is_refusal(sites[2].attempt("clone", {"disk@2", "twin", "--shard", "disk"}),
                         "unfinished group rollback"));
  sites[0].write("disk", 0, "kept");

  EXPECT_EQ(group("recover").at("finished_commands"), Json{"rollback"});
  EXPECT_EQ(starts(), "keptone.one.");
}

class GroupRetractKillTest : public GroupRetractTest,
                             public ::testing::WithParamInterface<const char*> {
 protected:
  /// Whether the command has been carried out, on each member.
  [[nodiscard]] std::vector<bool> done_on_each(std::uint64_t epoch) const {
    std::vector<bool> done;
    done.reserve(kMembers);
    for (std::size_t i = 0; i < kMembers; ++i) {
      done.push_back(GetParam() == std::string("slip") ? sites.at(i).epochs("disk").front() == epoch
                                                       : start_of(i) != "more");
    }
    return done;
  }
};

TEST_P(GroupRetractKillTest, ItEndsUpDoneOnAllOrNoneWhoeverIsKilledAtAnyStep) {
  std::set<bool> outcomes;
  for (const char* step : {"group claim", "group begin", "group decide", "group settle"}) {
    for (std::size_t point = 0; point < 4 * kMembers; ++point) {
      SCOPED_TRACE(fmt::format("{}, point {}", step, point));
      write_to("disk", "base");
      const std::uint64_t epoch = group("commit").at("epoch");
      write_to("disk", "more");
      group("flush");
      Arguments words{GetParam()};
      if (words[0] == "slip") words = words + Arguments{"--epoch", std::to_string(epoch)};

      Relay& relay = relays[point / 4];
      relay.set({step, point % 2 == 1});
      Process command(relayed_command(words));
      ASSERT_TRUE(eventually([&] { return relay.has_sprung() || !command.running(); }));
      ASSERT_TRUE(relay.has_sprung()) << command.wait();
      ServerProcess& server = *sites.at(point / 4).server;
      const bool hits_server = point % 4 >= 2;
      hits_server ? server.kill() : command.signal(SIGKILL);
      relay.release();
      const bool has_succeeded = command.wait().status == 0;
      if (hits_server) server.start();

      // It may decline to go back to the snapshot, but has ended the round by then.
      std::ignore = attempt("recover");
      const std::vector<bool> done = done_on_each(epoch);
      ASSERT_EQ(done, std::vector(kMembers, done[0] || has_succeeded));
      outcomes.insert(done[0]);
    }
  }
  EXPECT_EQ(outcomes.size(), 2);
}

INSTANTIATE_TEST_SUITE_P(Commands, GroupRetractKillTest,
                         ::testing::Values("abort", "rollback", "slip"));

}  // namespace
}  // namespace varve::test
