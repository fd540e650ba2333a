// `varve send` of whole stores, clones, renamed volumes and single snapshots, and with --force.

#include <csignal>

#include "tests/support/site.h"

namespace varve::test {
namespace {

class ReplicaTest : public ::testing::Test {
 protected:
  using Epochs = std::vector<std::uint64_t>;

  ReplicaTest() {
    source.serve();
    copy.serve();
    add("disk");
  }

  void add(const std::string& name) {
    source.ok("create", {name, "--size", "4M"});
    source.write(name, 0, noise(2 * kMiB, ++changes_));
    source.ok("commit", {name});
  }
  void change(const Site& site, const std::string& name) {
    ++changes_;
    site.write(name, changes_ * kChangeBytes, noise(kChangeBytes, changes_));
    site.ok("commit", {name});
  }
  // NOLINTNEXTLINE(modernize-use-nodiscard): most callers only want the effect.
  nlohmann::json send(const std::string& what, const Arguments& options = {}) const {
    return source.ok("send", Arguments{what, copy.path} + options);
  }
  [[nodiscard]] Outcome try_force() const {
    return source.attempt("send", {"disk", copy.path, "--force"});
  }
  [[nodiscard]] std::string origin_of_copy(const std::string& name) const {
    return copy.ok("stat", {name}).at("volumes").at(0).at("origin");
  }

  static constexpr std::uint64_t kChangeBytes = 64 * kKiB;
  Site source;
  Site copy;

 private:
  std::uint64_t changes_ = 0;
};

TEST_F(ReplicaTest, AllSendsOriginsFirstAndOfACloneOnlyItsOwnChanges) {
  source.ok("clone", {"disk@1", "a-clone"});
  NbdClient(source.server->uri("a-clone")).trim(kMiB, 4096);
  change(source, "a-clone");
  source.ok("create", {"blank", "--size", "1M"});
  EXPECT_EQ(send("--all").at("logical_bytes"), (2 * kMiB) + kChangeBytes);
  EXPECT_EQ(origin_of_copy("a-clone"), "disk@1");
  for (const char* name : {"disk", "a-clone"}) expect_replicated(source, copy, name);
  EXPECT_EQ(send("--all").at("snapshots"), 0);
}

TEST_F(ReplicaTest, ACloneArrivesWholeWhereItsOriginIsAStranger) {
  copy.ok("create", {"disk", "--size", "4M"});
  change(copy, "disk");
  source.ok("clone", {"disk@1", "twin"});
  change(source, "twin");
  EXPECT_TRUE(is_refusal(source.attempt("send", {"--all", copy.path}), "'disk' was not sent"));
  EXPECT_EQ(origin_of_copy("twin"), "");
  expect_replicated(source, copy, "twin");
}

TEST_F(ReplicaTest, ASplitCloneGoesOnIncrementally) {
  source.ok("clone", {"disk@1", "twin"});
  change(source, "twin");
  send("--all");
  source.ok("split", {"twin"});
  change(source, "twin");
  EXPECT_EQ(send("twin").at("logical_bytes"), kChangeBytes);
  expect_replicated(source, copy, "twin");
}

TEST_F(ReplicaTest, AFollowerOfAllPicksUpNewShardsAndRenames) {
  Process follower({varve_program(), "send", source.path, "--all", copy.path, "--follow"});
  ASSERT_TRUE(eventually([&] { return copy.hce("disk") == 1; }));
  add("late");
  ASSERT_TRUE(eventually([&] { return copy.hce("late") == 1; }));
  source.ok("rename", {"disk", "main"});
  change(source, "main");
  ASSERT_TRUE(eventually([&] { return copy.hce("main") == 2; }));
  follower.signal(SIGTERM);
  EXPECT_EQ(follower.wait().status, 0);
  EXPECT_EQ(copy.hce("disk"), 0);
  expect_replicated(source, copy, "main");
}

TEST_F(ReplicaTest, AFollowerOfOneShardStaysWithItThroughARename) {
  Process follower({varve_program(), "send", source.path, "disk", copy.path, "--follow"});
  ASSERT_TRUE(eventually([&] { return copy.hce("disk") == 1; }));
  source.ok("rename", {"disk", "main"});
  change(source, "main");
  ASSERT_TRUE(eventually([&] { return copy.hce("main") == 2; }));
  expect_replicated(source, copy, "main");
}

TEST_F(ReplicaTest, VolumesThatSwapNamesGoOnIncrementally) {
  add("other");
  send("--all");
  for (const auto& [from, to] : {std::pair{"disk", "x"}, {"other", "disk"}, {"x", "other"}}) {
    source.ok("rename", {from, to});
  }
  for (const char* name : {"disk", "other"}) change(source, name);
  EXPECT_EQ(send("--all").at("logical_bytes"), 2 * kChangeBytes);
  for (const char* name : {"disk", "other"}) expect_replicated(source, copy, name);
}

TEST_F(ReplicaTest, OneSnapshotIsSentAloneAndLaterOnesBuildOnIt) {
  for (int i = 0; i < 3; ++i) change(source, "disk");
  source.ok("label", {"disk@3", "wanted"});
  send("disk@wanted");
  EXPECT_EQ(copy.epochs("disk"), Epochs{3});
  EXPECT_TRUE(same_bytes(copy.read("disk@wanted"), source.read("disk@3")));
  EXPECT_EQ(send("disk@3").at("snapshots"), 0);
  EXPECT_TRUE(is_refusal(source.attempt("send", {"disk@1", copy.path}), "earlier"));
  EXPECT_EQ(send("disk").at("logical_bytes"), kChangeBytes);
}

TEST_F(ReplicaTest, ForceNamesWhatItDiscardsAndGoesOnIncrementally) {
  send("disk");
  change(source, "disk");
  change(copy, "disk");
  change(copy, "disk");
  copy.write("disk", 0, "stray");
  EXPECT_TRUE(is_refusal(source.attempt("send", {"disk", copy.path}), "--force"));
  const nlohmann::json sent = send("disk", {"--force"});
  EXPECT_EQ(sent.at("discarded").dump(),
            R"([{"shard":"disk","snapshots":[2,3],"uncommitted":true}])");
  EXPECT_EQ(sent.at("logical_bytes"), kChangeBytes);
  expect_replicated(source, copy, "disk");
  copy.ok("check");
}

TEST_F(ReplicaTest, AShardFollowsTheRenameOfAVolumeThatIsGoneSince) {
  source.ok("create", {"log", "--size", "4M", "--shard", "disk"});
  change(source, "log");
  send("disk");
  source.ok("rename", {"disk", "main"});
  source.ok("remove", {"main"});
  change(source, "log");
  EXPECT_EQ(send("--all").at("logical_bytes"), kChangeBytes);
  EXPECT_EQ(copy.hce("main"), 3);
  EXPECT_TRUE(same_bytes(copy.read("log"), source.read("log")));
}

TEST_F(ReplicaTest, ARefusedSendRenamesNothing) {
  send("disk");
  change(copy, "disk");
  source.ok("rename", {"disk", "main"});
  change(source, "main");
  EXPECT_TRUE(is_refusal(source.attempt("send", {"main", copy.path}), "diverged"));
  EXPECT_EQ(copy.hce("disk"), 2);
  send("main", {"--force"});
  expect_replicated(source, copy, "main");
}

TEST_F(ReplicaTest, ForceDiscardsNothingWhereThatWouldNotHelp) {
  change(source, "disk");
  send("disk");
  change(copy, "disk");
  EXPECT_TRUE(is_refusal(source.attempt("send", {"disk@typo", copy.path, "--force"}), "typo"));
  send("disk@1", {"--force"});
  EXPECT_EQ(copy.hce("disk"), 3);
  source.write("disk", 0, "mine");
  EXPECT_EQ(source.attempt("send", {"disk", source.server->uri(), "--force"}).status, 1);
  EXPECT_TRUE(source.read("disk").starts_with("mine"));
}

TEST_F(ReplicaTest, ForceSparesWhatIsProtectedClonedOrUnrelated) {
  send("disk");
  change(copy, "disk");
  copy.ok("protect", {"disk@2"});
  EXPECT_TRUE(is_refusal(try_force(), "protected"));
  copy.ok("protect", {"disk@2", "--off"});
  copy.ok("clone", {"disk@2", "twin"});
  EXPECT_TRUE(is_refusal(try_force(), "'twin'"));
  copy.ok("remove", {"twin"});
  copy.ok("drop", {"disk@1"});
  EXPECT_TRUE(is_refusal(try_force(), "in common"));
  EXPECT_EQ(copy.epochs("disk"), Epochs{2});
}

}  // namespace
}  // namespace varve::test
