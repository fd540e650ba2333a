// `varve group commit`, `status` and `recover`.

#include <set>
#include <thread>

#include "tests/nbd/client/group_test.h"

namespace varve::test {
namespace {

class GroupCommitTest : public GroupTest {
 protected:
  void write_to_all(const std::string& text) {
    for (const Site& site : sites) site.write("disk", 0, text);
  }
  [[nodiscard]] Arguments relayed_commit() const {
    return Arguments{varve_program(), "group", "commit"} + relayed;
  }
  /// Leaves epoch 2 committed on the first two members, and only prepared on the last.
  void commit_in_part() {
    write_to_all("one.");
    group("commit");
    write_to_all("two.");
    kill_at(relayed_commit(), {"group decide"},
            [&] { return sites[0].hce("disk") == 2 && sites[1].hce("disk") == 2; });
  }
};

TEST_F(GroupCommitTest, MembersAtDifferentEpochsGetOneSnapshot) {
  sites[1].ok("commit", {"disk", "--epoch", "6"});
  write_to_all("data");
  EXPECT_EQ(group("status").at("epoch"), 0);
  EXPECT_EQ(group("commit", {"--label", "all"}).at("epoch"), 7);
  write_to_all("more");
  EXPECT_EQ(group("commit", {"--epoch", "7"}).at("epoch"), 7);
  for (std::size_t i = 0; i < kMembers; ++i) {
    EXPECT_EQ(start_of(i, "disk@7") + start_of(i, "disk@all") + start_of(i), "datadatamore");
  }
  const std::string status = varve_ok(Arguments{"group", "status"} + uris);
  EXPECT_NE(status.find("committed everywhere is 7"), std::string::npos) << status;
}

TEST_F(GroupCommitTest, SnapshotsThatOnlyHaveTheSameNumberAreNotShared) {
  group("commit");
  for (const Site& site : sites) site.ok("commit", {"disk"});
  EXPECT_EQ(group("status").at("epoch"), 1);
  EXPECT_EQ(attempt("commit", {"--epoch", "2"}).status, 1);
}

TEST_F(GroupCommitTest, AWriteIsNeverInTheSnapshotWithoutThoseBeforeIt) {
  const std::jthread writer([&](const std::stop_token& end) {
    std::array clients{NbdClient(uris[0]), NbdClient(uris[1]), NbdClient(uris[2])};
    for (int count = 10'000'000; !end.stop_requested(); ++count) {
      for (NbdClient& client : clients) client.write(0, std::to_string(count));
    }
  });
  EXPECT_TRUE(eventually([&] { return start_of(2) != zeroes(4); }));
  std::set<int> counts;
  for (int round = 0; round < 30; ++round) {
    const std::string name = "disk@" + group("commit").at("epoch").dump();
    const auto count_on = [&](std::size_t member) {
      return std::stoi(NbdClient(sites[member].server->uri(name)).read(0, 8));
    };
    EXPECT_GE(count_on(0), count_on(1));
    EXPECT_GE(count_on(1), count_on(2));
    EXPECT_GE(count_on(2), count_on(0) - 1);
    counts.insert(count_on(0));
  }
  EXPECT_GT(counts.size(), 10);
}

TEST_F(GroupCommitTest, ThePauseEndsByItselfWhenTheCommandHangs) {
  relays.back().set({"group begin"});
  Process command(relayed_commit());
  ASSERT_TRUE(eventually([&] { return sites[0].ok("stat", {"disk"}).at("staging") == 2; }));
  command.signal(SIGSTOP);
  sites[0].write("disk", 0, "free");
  EXPECT_EQ(start_of(0), "free");
}

TEST_F(GroupCommitTest, RecoverFinishesAPartialCommitAndKeepsLaterWrites) {
  ASSERT_NO_FATAL_FAILURE(commit_in_part());
  sites[2].server->kill();
  sites[2].server->start();
  write_to_all("late");
  const Json status = group("status");
  EXPECT_EQ(status.at("epoch"), 1);
  EXPECT_EQ(status.at("members").at(2).at("unfinished_epoch"), 2);
  EXPECT_TRUE(is_refusal(sites[2].attempt("rollback", {"disk"}), "varve group recover"));

  EXPECT_EQ(group("recover").at("epoch"), 2);
  EXPECT_EQ(start_of(2, "disk@2") + start_of(2), "two.late");
}

TEST_F(GroupCommitTest, RecoverSaysWhatItWouldDiscardAndNeedsForceForThat) {
  write_to_all("one.");
  group("commit");
  sites[0].write("disk", 0, "mine");
  sites[1].write("disk", 0, "kept");
  sites[1].ok("commit", {"disk"});
  const Outcome refused = attempt("recover");
  EXPECT_TRUE(is_refusal(refused, "uncommitted writes to " + uris[0]));
  EXPECT_TRUE(is_refusal(refused, uris[1] + " since epoch 1"));
  EXPECT_EQ(start_of(0), "mine");

  EXPECT_EQ(group("recover", {"--force"}).at("discarded").size(), 2);
  EXPECT_EQ(start_of(0) + start_of(1) + start_of(1, "disk@2"), "one.one.kept");
}

TEST_F(GroupCommitTest, AMemberThatIsGoneMustBeNamedOrExcluded) {
  write_to_all("one.");
  group("commit");
  kill_at(relayed_commit(), {"group resume"}, [] { return true; });
  sites[2].server->kill();
  const Arguments recover{"group", "recover", relayed[0], relayed[1]};
  EXPECT_TRUE(is_refusal(run_varve(recover), relayed[2] + " may have committed it"));
  EXPECT_TRUE(
      is_refusal(run_varve(recover + Arguments{"--exclude", "nbd://typo"}), "has the address"));

  const Json recovered = varve_json(recover + Arguments{"--exclude", relayed[2]});
  EXPECT_EQ(recovered.at("cancelled"), Json{2});
  EXPECT_EQ(recovered.at("epoch"), 1);
  EXPECT_EQ(varve_json({"group", "commit", uris[0], uris[1]}).at("epoch"), 3);
}

TEST_F(GroupCommitTest, ThinningSparesTheLastSnapshotThatAllShare) {
  for (const Site& site : sites) site.ok("set", {"disk", "--keep", "last=1"});
  ASSERT_NO_FATAL_FAILURE(commit_in_part());
  for (int i = 0; i < 3; ++i) sites[0].ok("commit", {"disk"});
  EXPECT_EQ(sites[0].epochs("disk"), (std::vector<std::uint64_t>{1, 2, 5}));
  EXPECT_EQ(group("status").at("epoch"), 1);

  EXPECT_EQ(group("commit").at("epoch"), 6);
  sites[0].ok("commit", {"disk"});
  EXPECT_EQ(sites[0].epochs("disk"), (std::vector<std::uint64_t>{6, 7}));
}

TEST_F(GroupCommitTest, AnUnreachableOrHungMemberIsNamedAndNothingChanges) {
  ::kill(sites[1].server->pid(), SIGSTOP);
  const Outcome hung = attempt("commit", {"--timeout", "1s"});
  ::kill(sites[1].server->pid(), SIGCONT);
  EXPECT_TRUE(is_refusal(hung, uris[1] + ": the server did not answer within 1 s"));

  sites[2].server->kill();
  for (const char* action : {"commit", "status", "recover"}) {
    EXPECT_TRUE(is_refusal(attempt(action), sites[2].server->socket()));
  }
  EXPECT_EQ(sites[0].ok("stat", {"disk"}).at("staging"), 1);
}

TEST_F(GroupCommitTest, AMemberThatHangsMidwayIsNamedAndTheOthersGoOn) {
  relays[1].set({.step = "group begin", .holds_reply = true});
  EXPECT_TRUE(is_refusal(run(relayed_commit() + Arguments{"--timeout", "3s"}), relayed[1]));
  relays[1].release();
  write_to_all("next");
  EXPECT_EQ(group("commit").at("epoch"), 2);
}

TEST_F(GroupCommitTest, BadMembersAreRefused) {
  EXPECT_TRUE(is_refusal(attempt("commit", {sites[0].path}), "is not an NBD URI"));
  EXPECT_TRUE(is_refusal(attempt("commit", {sites[0].server->uri("typo")}), "'typo'"));
  sites[1].ok("commit", {"disk", "--label", "taken"});
  EXPECT_TRUE(is_refusal(attempt("commit", {"--label", "taken"}), "'taken'"));
  EXPECT_EQ(sites[0].hce("disk"), 0);
  EXPECT_EQ(run_varve({"group", "commit"}).status, 2);
}

TEST_F(GroupCommitTest, AStepThatArrivesAfterItsCommandGaveUpChangesNothing) {
  for (const char* step : {"group begin", "group decide"}) {
    relays.back().set({step});
    EXPECT_NE(run_varve(Arguments{"group", "commit", "--timeout", "1s"} + relayed).status, 0);
    group("commit");
    sites.back().write("disk", 0, step);
    const Json before = sites.back().ok("stat", {"disk"});
    relays.back().deliver_late();
    const Json after = sites.back().ok("stat", {"disk"});
    EXPECT_EQ(after.at("staging"), before.at("staging")) << step;
    EXPECT_EQ(after.at("hce"), before.at("hce")) << step;
  }
}

TEST_F(GroupCommitTest, ACommandWhoseAcknowledgementIsLostIsNotSentAgain) {
  relays[0].set({"\"commit\"", /*holds_reply=*/true});
  Process command({varve_program(), "commit", unix_uri(relays[0].socket(), ""), "disk"});
  ASSERT_TRUE(eventually([&] { return relays[0].has_sprung() && sites[0].hce("disk") == 1; }));
  relays[0].release();
  EXPECT_TRUE(is_refusal(command.wait(), "whether the command took effect"));
  EXPECT_EQ(sites[0].hce("disk"), 1);
}

}  // namespace
}  // namespace varve::test
