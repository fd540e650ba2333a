// What the commands that discard data ask on a terminal.

#include "tests/nbd/tools/cli/image_test.h"

namespace varve::test {
namespace {

class ConfirmationTest : public BothWaysTest {
 protected:
  /// Runs `varve COMMAND STORE ARGUMENTS` on a pseudo-terminal, and types the answer.
  [[nodiscard]] Outcome typed(const std::string& command, const std::string& arguments,
                              const std::string& answer) const {
    return in_shell(store, scratch,
                    "export store; script -qec 'varve " + command + R"( "$store" )" + arguments +
                        "' /dev/null <<<'" + answer + "'");
  }
  void expect_question(const std::string& command, const std::string& arguments,
                       const std::vector<std::string>& losses) const {
    const Outcome outcome = typed(command, arguments, "");
    EXPECT_EQ(outcome.status, 1) << outcome;
    for (const std::string& loss : losses) EXPECT_TRUE(has_words(outcome.out, loss));
  }
  void expect_no_question(const std::string& command, const std::string& arguments) const {
    const Outcome outcome = typed(command, arguments, "n");
    EXPECT_EQ(outcome.status, 0) << outcome;
    EXPECT_EQ(outcome.out.find("[y/N]"), std::string::npos) << outcome;
  }
};

INSTANTIATE_TEST_SUITE_P(, ConfirmationTest, ::testing::Values(Way::offline, Way::served),
                         BothWaysTest::name_of);

TEST_P(ConfirmationTest, GoingBackNamesEveryVolumeOfTheShardThatWouldLoseData) {
  text("commit", {"disk"});
  expect_no_question("rollback", "disk");
  text("create", {"sibling", "--size", "1M", "--shard", "disk"});
  write("sibling", 0, "theirs");
  write("disk", 0, "mine");
  write("disk+7", 0, "later");
  for (const std::string command : {"abort", "rollback"}) {
    expect_question(command, "disk --force",
                    {"changes to 'disk' since snapshot 1", "'sibling', which was never committed",
                     "future epochs: 7"});
  }
  EXPECT_EQ(typed("abort", "disk --epoch 7", "n").out.find("sibling"), std::string::npos);
  EXPECT_EQ(read("sibling", 0, 6), "theirs");
  EXPECT_EQ(typed("abort", "disk", "y").status, 0);
  EXPECT_EQ(read("sibling", 0, 6), zeroes(6));
}

TEST_P(ConfirmationTest, RemoveAsksOnlyWhenSomethingWasNeverCommitted) {
  text("create", {"blank", "--size", "1M"});
  expect_no_question("remove", "blank");
  write("disk", 0, "mine");
  expect_question("remove", "disk", {"'disk', which was never committed"});
  text("commit", {"disk"});
  write("disk", 0, "more");
  expect_question("remove", "disk --force", {"changes to 'disk'", "every snapshot of 'disk': 1"});
  expect_no_question("remove", "disk --force --yes");
  EXPECT_TRUE(json("list").at("volumes").empty());
}

TEST_P(ConfirmationTest, SlipNamesTheSnapshotThatTheNextSendBuildsOn) {
  varve_ok({"format", scratch.path("backup"), "--size", "32M"});
  text("commit", {"disk"});
  text("send", {"disk", scratch.path("backup")});
  text("commit", {"disk"});
  expect_question("slip", "disk --epoch 2", {"snapshot 1", "held for the next send"});
}

TEST_P(ConfirmationTest, ARangeAResetAndAForcedSendNameWhatTheyDiscard) {
  const std::string backup = scratch.path("backup");
  varve_ok({"format", backup, "--size", "32M"});
  text("commit", {"disk", "--label", "golden"});
  text("send", {"disk", backup});
  varve_ok({"commit", backup, "disk"});
  for (int i = 0; i < 2; ++i) text("commit", {"disk"});
  text("clone", {"disk@1", "twin"});
  write("twin", 0, "mine");
  expect_question("drop", "disk@1 --through 2", {"labelled 'golden'"});
  expect_no_question("drop", "disk@1 --through 2 --dry-run");
  expect_question("reset", "twin --from disk@2 --force", {"'twin', which was never committed"});
  expect_question("send", "disk backup --force", {"snapshot 2 of 'disk' at the destination"});
  EXPECT_EQ(varve_json({"stat", backup, "disk"}).at("hce"), 2);
}

TEST_P(ConfirmationTest, SlipNamesTheLabelledSnapshotsAndAScriptIsNotAsked) {
  text("commit", {"disk"});
  text("commit", {"disk", "--label", "golden"});
  text("commit", {"disk", "--label", "newest"});
  expect_no_question("slip", "disk --epoch 2");
  expect_question("slip", "disk --epoch 4", {"snapshot 2, labelled 'golden'"});
  EXPECT_EQ(snapshots(), Json({2, 3}));
  expect_no_question("slip", "disk --epoch 4 </dev/null");
  EXPECT_EQ(snapshots(), Json({3}));
}

}  // namespace
}  // namespace varve::test
