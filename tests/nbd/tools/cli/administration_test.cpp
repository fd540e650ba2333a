// What is done to volumes over a year: space, deleting, labels, clones, history and scrubs.

#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

class AdministrationTest : public BothWaysTest {
 protected:
  void make_twin() {
    write("disk", 0, noise(4 * kMiB, 1));
    text("commit", {"disk", "--label", "base"});
    text("clone", {"disk@base", "twin"});
  }
  [[nodiscard]] Json history(const Arguments& name = {}) const {
    const Json reply = json("history", name);
    Json commands = Json::array();
    for (const Json& entry : reply.at("entries")) commands.push_back(entry.at("command"));
    return commands;
  }
  void expect_rows_add_up() const {
    const Json list = json("list");
    std::uint64_t sum = list.at("index_bytes").get<std::uint64_t>();
    sum += list.at("pinned_bytes").get<std::uint64_t>();
    for (const Json& volume : list.at("volumes"))
      sum += volume.at("used_bytes").get<std::uint64_t>();
    EXPECT_EQ(sum, list.at("used_bytes")) << list;
  }
  /// Runs it dry and then for real, and gives the one reply that both must have.
  [[nodiscard]] Json after_dry_run(const std::string& command, const Arguments& arguments) const {
    const Json before = history();
    Json dry = json(command, arguments + Arguments{"--dry-run"});
    EXPECT_EQ(history(), before);
    EXPECT_EQ(json(command, arguments), dry);
    return dry;
  }
};

INSTANTIATE_TEST_SUITE_P(, AdministrationTest, ::testing::Values(Way::offline, Way::served),
                         BothWaysTest::name_of);

TEST_P(AdministrationTest, ListShowsClonesUnderTheirOriginsAndItsRowsAddUp) {
  make_twin();
  write("twin", 0, noise(kMiB, 2));
  EXPECT_EQ(json("stat", {"disk@1"}).at("clones"), Json::array({"twin"}));
  EXPECT_TRUE(has_words(text("stat", {"disk"}), "cloned"));
  EXPECT_TRUE(has_words(text("list"), "\n  twin "));
  expect_rows_add_up();

  EXPECT_TRUE(has_words(text("remove", {"disk", "--force"}), "split or removed: twin"));
  EXPECT_GT(json("stat").at("pinned_bytes"), 4 * kMiB);
  EXPECT_TRUE(has_words(text("list"), "disk (removed)"));
  EXPECT_TRUE(has_words(text("list"), "Until twin is committed"));
  expect_rows_add_up();
  text("commit", {"twin"});
  EXPECT_LT(json("stat").at("pinned_bytes"), 4 * kMiB);
  expect_rows_add_up();
}

TEST_P(AdministrationTest, ADryRunGivesTheJsonOfTheRealRun) {
  for (std::uint64_t i = 1; i <= 7; ++i) {
    write("disk", 0, noise(kMiB, i));
    text("commit", {"disk", "--label", "day" + std::to_string(i)});
  }
  text("protect", {"disk@3"});
  const Json range = after_dry_run("drop", {"disk@2", "--through", "day4"});
  EXPECT_EQ(range.at("dropped"), Json({2, 4}));
  EXPECT_EQ(range.at("spared"), Json::array({3}));
  EXPECT_GT(range.at("freed_bytes"), 2 * kMiB);
  EXPECT_GT(after_dry_run("slip", {"disk", "--epoch", "5"}).at("freed_bytes"), kMiB);
  for (const char* snapshot : {"disk@3", "disk@5", "disk@7"}) text("label", {snapshot});
  EXPECT_EQ(after_dry_run("set", {"disk", "--keep", "last=1"}).at("dropped"), Json::array({5}));
  EXPECT_EQ(snapshots(), Json({3, 6, 7}));

  EXPECT_TRUE(refused(attempt("remove", {"disk", "--force", "--dry-run"}), "protected"));
  EXPECT_EQ(json("stat", {"disk@3"}).at("protected"), true);
  text("protect", {"disk@3", "--off"});
  EXPECT_GT(after_dry_run("remove", {"disk", "--force"}).at("freed_bytes"), 3 * kMiB);
}

TEST_P(AdministrationTest, LabelsAreChangedMovedAndRemoved) {
  const auto label_of = [&](const std::string& name) { return json("stat", {name}).at("label"); };
  text("commit", {"disk", "--label", "stable"});
  EXPECT_TRUE(refused(attempt("commit", {"disk", "--label", "stable"}), "--move"));
  text("commit", {"disk", "--label", "stable", "--move"});
  EXPECT_EQ(label_of("disk@1"), "");
  EXPECT_TRUE(refused(attempt("label", {"disk@1", "stable"}), "--move"));
  EXPECT_EQ(json("label", {"disk@1", "stable", "--move"}).at("moved_from"), 2);
  text("label", {"disk@stable", "old"});
  EXPECT_EQ(label_of("disk@1"), "old");
  EXPECT_EQ(json("rollback", {"disk@old"}).at("to"), 1);
  text("label", {"disk@old"});
  EXPECT_EQ(label_of("disk@1"), "");
}

TEST_P(AdministrationTest, ACloneIsRenamedResetAndSplit) {
  make_twin();
  write("disk", 0, "newer");
  text("commit", {"disk"});
  EXPECT_EQ(json("rename", {"twin", "test"}).at("shard"), "test");
  EXPECT_EQ(json("reset", {"test", "--from", "disk@hce"}).at("origin"), "disk@2");
  const Json split = json("split", {"test"});
  EXPECT_EQ(split.at("origin"), "");
  EXPECT_GT(split.at("used_bytes"), 4 * kMiB);
  text("remove", {"disk", "--force"});
  EXPECT_EQ(json("stat").at("pinned_bytes"), 0);
  EXPECT_TRUE(same_bytes(read("test", 0, 4 * kMiB), noise(4 * kMiB, 1).replace(0, 5, "newer")));
}

TEST_P(AdministrationTest, NoCommandOverwritesAStoreWithAProtectedSnapshot) {
  const std::string other = scratch.path("other");
  varve_ok({"format", other, "--size", "32M"});
  varve_ok({"create", other, "precious", "--size", "1M"});
  varve_ok({"commit", other, "precious"});
  varve_ok({"protect", other, "precious@1"});
  EXPECT_TRUE(refused(run_varve({"format", other, "--force"}), "protected"));
  EXPECT_TRUE(refused(attempt("mirror attach", {other, "--force"}), "protected"));
  EXPECT_TRUE(refused(attempt("export", {"disk", other, "--force"}), "protected"));
  EXPECT_EQ(varve_json({"stat", other, "precious"}).at("hce"), 1);
}

TEST_P(AdministrationTest, ARollbackNeverLeavesAVolumeThatWasResetBehind) {
  text("create", {"log", "--size", "1M", "--shard", "disk"});
  make_twin();
  text("reset", {"disk", "--from", "log@1", "--force"});
  EXPECT_TRUE(refused(attempt("rollback", {"log@1"}), "'disk' has been reset"));
  EXPECT_TRUE(has_words(text("list"), "MiB\n  twin "));
  text("reset", {"disk", "--from", "disk@1"});
  EXPECT_TRUE(same_bytes(read("disk", 0, 4 * kMiB), noise(4 * kMiB, 1)));
}

TEST_P(AdministrationTest, BadInputGetsOneLineAndChangesNothing) {
  make_twin();
  write("twin", 0, "mine");
  text("commit", {"disk"});
  const Json before = history();
  for (const auto& [line, words, status] : std::vector<std::tuple<Arguments, std::string, int>>{
           {{"rename", "nothing", "new"}, "'nothing'", 1},
           {{"rename", "twin", "disk"}, "exists", 1},
           {{"rename", "twin", "a@b"}, "@", 2},
           {{"label", "disk@1", "7"}, "looks like an epoch", 2},
           {{"label", "disk", "name"}, "snapshot", 2},
           {{"label", "disk@1", "--move"}, "LABEL", 2},
           {{"protect", "disk@9"}, "snapshot 9", 1},
           {{"drop", "disk@1", "--through", "2"}, "HCE", 1},
           {{"drop", "disk@2", "--through", "1"}, "older snapshot first", 1},
           {{"drop", "disk@1", "--through", "typo"}, "'typo'", 1},
           {{"reset", "twin", "--from", "disk@2"}, "--force", 1},
           {{"reset", "twin", "--from", "disk@9", "--force"}, "snapshot 9", 1},
           {{"reset", "twin"}, "--from", 2},
           {{"split", "disk"}, "not a clone", 1},
           {{"history", "nothing"}, "'nothing'", 1},
           {{"set", "--scrub-every", "often"}, "--scrub-every", 2},
           {{"set", "disk", "--scrub-every", "1w"}, "whole store", 1},
           {{"set", "--keep", "last=1"}, "NAME", 2},
           {{"rollback", "disk@1", "--to", "2"}, "once", 2},
       }) {
    EXPECT_TRUE(refused(attempt(line[0], {line.begin() + 1, line.end()}), words, status));
  }
  EXPECT_EQ(history(), before);
}

TEST_P(AdministrationTest, HistorySaysWhoDidWhat) {
  text("create", {R"(a "b")", "--size", "1M"});
  text("commit", {"disk"});
  text("remove", {"disk", "--force"});
  EXPECT_EQ(history({"disk"}),
            Json({"create disk --size 8388608", "commit disk --epoch 1", "remove disk"}));
  const Json last = json("history").at("entries").back();
  EXPECT_TRUE(last.at("user").get<std::string>().starts_with("local:"));
  EXPECT_TRUE(last.at("time").get<std::string>().ends_with('Z'));
  EXPECT_TRUE(has_words(text("history"), R"(create a "b")"));
  if (!server) return;
  EXPECT_TRUE(has_words(server->log(), "remove disk by 'local:"));
  server->kill();
  server->start();
  EXPECT_EQ(history().back(), "recovery after a crash");
}

using ServedAdministrationTest = ProgramTest;

TEST_F(ServedAdministrationTest, ARenameKeepsItsClientsAndItsTimedCommits) {
  make_store();
  serve();
  NbdClient client(server->uri("disk"));
  text("set", {"disk", "--commit-every", "100ms"});
  text("rename", {"disk", "main"});
  client.write(0, "after");
  EXPECT_TRUE(eventually(
      [&] { return run_varve({"export", store, "main@hce", "-"}).out.starts_with("after"); }));
  EXPECT_EQ(json("list").at("volumes").at(0).at("clients"), 1);
  EXPECT_TRUE(refused(attempt("stat", {"disk"}), "'disk'"));
}

TEST_F(ServedAdministrationTest, AServerScrubsOnItsSchedule) {
  make_store();
  serve();
  write("disk", 0, noise(kMiB, 1));
  EXPECT_EQ(json("stat").at("scrub_every_ms"), 30ULL * 24 * 3600 * 1000);
  EXPECT_EQ(json("stat").at("last_scrub"), nullptr);
  text("set", {"--scrub-every", "1s"});
  ASSERT_TRUE(eventually([&] { return json("stat").at("last_scrub") != nullptr; }));
  server.reset();
  EXPECT_GT(json("stat").at("last_scrub").at("checked_bytes"), kMiB);
  EXPECT_TRUE(has_words(text("stat"), "no damage"));
}

}  // namespace
}  // namespace varve::test
