// The commands on volumes and epochs, with a server and without.

#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

using CommandsTest = BothWaysTest;

TEST_P(CommandsTest, CreateListAndRemoveKeepNamesAsText) {
  const std::string odd = R"(größe "1" \ {}%s $(x))";
  const Json made = json("create", {odd, "--size", "1001", "--shard", "db", "--compress", "zstd"});
  EXPECT_EQ(made.at("name"), odd);
  const Json listed = json("list").at("volumes").at(1);
  EXPECT_EQ(listed.at("size_bytes"), 1001);
  EXPECT_EQ(listed.at("shard"), "db");
  EXPECT_EQ(listed.at("compress"), "zstd");
  EXPECT_TRUE(has_words(text("list"), odd + "  1001 B    0 B  db"));

  EXPECT_TRUE(refused(attempt("create", {odd, "--size", "1M"}), odd));
  EXPECT_TRUE(refused(attempt("create", {"huge", "--size", "5E"}), ""));
  EXPECT_TRUE(text("remove", {odd}).starts_with("Removed " + odd + ".\n"));
  EXPECT_TRUE(refused(attempt("remove", {odd}), odd));
  text("commit", {"disk"});
  EXPECT_TRUE(refused(attempt("remove", {"disk"}), "--force"));
  text("remove", {"disk", "--force"});
  EXPECT_TRUE(has_words(text("list"), "No volumes"));
}

TEST_P(CommandsTest, CommitMakesALabelledSnapshotAndIsIdempotent) {
  write("disk", 0, "one");
  EXPECT_EQ(text("commit", {"disk", "--label", "a"}), "Committed epoch 1: disk@1, also disk@a\n");
  write("disk", 0, "two");
  EXPECT_TRUE(refused(attempt("commit", {"disk", "--label", "a"}), "'a'"));
  EXPECT_EQ(json("commit", {"disk", "--epoch", "1"}).at("epoch"), 1);
  EXPECT_TRUE(refused(attempt("commit", {"disk", "--epoch", "999999999999"}), "999999999999"));
  EXPECT_TRUE(refused(attempt("commit", {"nothing"}), "'nothing'"));
  EXPECT_EQ(json("commit", {"disk", "--sync"}).at("epoch"), 2);
  EXPECT_EQ(read("disk@a", 0, 3) + read("disk@2", 0, 3), "onetwo");
}

TEST_P(CommandsTest, AFlushOnlyEpochCanBeCommittedLaterWithoutNewerWrites) {
  write("disk", 0, "one");
  const Json closed = json("commit", {"disk", "--flush-only"});
  EXPECT_EQ(closed.at("epoch"), 1);
  EXPECT_EQ(closed.at("hce"), 0);
  EXPECT_EQ(closed.at("staging"), 2);
  write("disk", 0, "two");
  text("commit", {"disk", "--epoch", "1"});
  EXPECT_EQ(read("disk@1", 0, 3), "one");
}

TEST_P(CommandsTest, IntentLogsAreShownFlushedAbortedAndCommitted) {
  write("disk+3", 0, noise(64 * kKiB, 3));
  write("disk+5", 0, noise(4 * kKiB, 5));
  EXPECT_EQ(json("flush", {"disk", "--epoch", "5"}).at("intent_logs"), (Json{3, 5}));
  EXPECT_EQ(json("stat", {"disk"}).at("intent_log_usage").at(0).at("logical_bytes"), 64 * kKiB);
  EXPECT_EQ(json("stat", {"disk+5"}).at("logical_bytes"), 4 * kKiB);
  EXPECT_TRUE(has_words(text("stat", {"disk"}), "3  intent log"));
  EXPECT_EQ(json("abort", {"disk", "--epoch", "4"}).at("intent_logs"), Json::array({3}));
  EXPECT_EQ(json("commit", {"disk", "--epoch", "5"}).at("staging"), 6);
  EXPECT_TRUE(same_bytes(read("disk@5", 0, 64 * kKiB), noise(64 * kKiB, 3)));
  EXPECT_TRUE(refused(attempt("abort", {"disk", "--epoch", "5"}), "committed"));
}

TEST_P(CommandsTest, AbortAndRollbackReturnToASnapshot) {
  write("disk", 0, "one");
  text("commit", {"disk", "--label", "first"});
  write("disk", 0, "two");
  text("commit", {"disk"});
  write("disk", 0, "bad");
  text("abort", {"disk"});
  EXPECT_EQ(read("disk", 0, 3), "two");
  EXPECT_TRUE(refused(attempt("rollback", {"disk", "--to", "9"}), "9"));
  EXPECT_EQ(json("rollback", {"disk", "--to", "first"}).at("to"), 1);
  EXPECT_EQ(read("disk", 0, 3), "one");
  EXPECT_TRUE(has_words(text("rollback", {"disk"}), "Rolled back to 2"));
  EXPECT_EQ(read("disk", 0, 3), "two");
  EXPECT_EQ(snapshots(), (Json{1, 2}));
}

TEST_P(CommandsTest, StatSaysWhatADropWillFreeAndTheDropFreesIt) {
  write("disk", 0, noise(2 * kMiB, 1));
  text("commit", {"disk", "--label", "old"});
  write("disk", 0, compressible(2 * kMiB, 2));
  text("commit", {"disk"});

  const Json old = json("stat", {"disk@old"});
  EXPECT_EQ(old.at("logical_bytes"), 2 * kMiB);
  EXPECT_NEAR(old.at("unique_bytes"), 2 * kMiB, 64 * kKiB);
  EXPECT_TRUE(old.at("time").get<std::string>().ends_with('Z'));
  const Json now = json("stat", {"disk"});
  EXPECT_EQ(now.at("snapshots").at(0).at("unique_bytes"), old.at("unique_bytes"));
  EXPECT_GT(now.at("compression_ratio"), 1.3);
  EXPECT_TRUE(has_words(text("stat", {"disk@1"}), "Logical  2 MiB"));

  const std::uint64_t used = json("stat").at("used_bytes");
  EXPECT_EQ(json("drop", {"disk@old"}).at("dropped"), Json::array({1}));
  const Json after = json("stat");
  EXPECT_NEAR(after.at("used_bytes"), static_cast<double>(used - (2 * kMiB)), 256 * kKiB);
  EXPECT_EQ(after.at("reclaiming"), false);
  EXPECT_TRUE(refused(attempt("stat", {"disk@1"}), "1"));
}

TEST_P(CommandsTest, SlipAndDropNeverTakeTheNewestSnapshot) {
  for (int count = 0; count < 4; ++count) text("commit", {"disk"});
  EXPECT_TRUE(
      text("slip", {"disk", "--epoch", "3"}).starts_with("Dropped snapshots 1-2 of disk.\n"));
  EXPECT_EQ(json("slip", {"disk", "--epoch", "3"}).at("dropped"), Json::array());
  EXPECT_TRUE(refused(attempt("drop", {"disk@4"}), "4"));
  EXPECT_EQ(snapshots(), (Json{3, 4}));
}

TEST_P(CommandsTest, ACloneStartsAsItsSnapshotAndGoesItsOwnWay) {
  write("disk", 0, "base");
  text("commit", {"disk"});
  EXPECT_EQ(text("clone", {"disk@hce", "copy"}), "Cloned disk@1 as copy.\n");
  write("copy", 0, "c");
  EXPECT_EQ(read("copy", 0, 4) + read("disk", 0, 4), "casebase");
  EXPECT_TRUE(refused(attempt("clone", {"disk@1", "copy"}), "'copy'"));
  EXPECT_TRUE(refused(attempt("diff", {"disk@1", "copy"}), "different volumes"));
}

TEST_P(CommandsTest, ACloneDoesNotNameAnotherVolumeAsItsOrigin) {
  text("commit", {"disk"});
  text("clone", {"disk@1", "clone"});
  text("remove", {"disk", "--force"});
  text("create", {"disk", "--size", "1M"});
  text("commit", {"disk"});
  EXPECT_EQ(json("list").at("volumes").at(0).at("origin"), "disk@1 (removed)");
}

TEST_P(CommandsTest, CommittingADroppedEpochAgainClaimsNoSnapshot) {
  text("commit", {"disk", "--epoch", "4"});
  text("commit", {"disk"});
  text("drop", {"disk@4"});
  for (const std::string epoch : {"3", "4"}) {
    EXPECT_EQ(json("commit", {"disk", "--epoch", epoch}).at("snapshot"), false);
    EXPECT_EQ(text("commit", {"disk", "--epoch", epoch}),
              "Epoch " + epoch + " of disk is committed, but no snapshot of it is kept.\n");
  }
  EXPECT_EQ(json("commit", {"disk", "--epoch", "5"}).at("snapshot"), true);
}

TEST_P(CommandsTest, DiffListsWritesAndHoles) {
  write("disk", 0, noise(8192, 1));
  text("commit", {"disk"});
  EXPECT_EQ(text("diff", {"disk@1", "disk"}), "No changes.\n");
  with_client("disk", [](NbdClient& client) {
    client.trim(4096, 4096);
    client.write(kMiB, noise(512, 2));
  });
  const Json extents{{{"offset", 4096}, {"length", 4096}, {"zero", true}},
                     {{"offset", kMiB}, {"length", 512}, {"zero", false}}};
  EXPECT_EQ(json("diff", {"disk@hce", "disk"}).at("extents"), extents);
  text("commit", {"disk"});
  EXPECT_EQ(text("diff", {"disk@1", "disk@2"}),
            " OFFSET   LENGTH  NOW\n   4096     4096  zero\n1048576      512  data\n\n"
            "4.5 KiB changed, in 2 ranges.\n");
  EXPECT_TRUE(refused(attempt("diff", {"disk@7", "disk"}), "7"));
}

TEST_P(CommandsTest, ADiffOfSeveralPagesIsWhole) {
  constexpr std::uint64_t kExtents = 4200;
  text("commit", {"disk"});
  with_client("disk", [](NbdClient& client) {
    for (std::uint64_t index = 0; index < kExtents; ++index) client.write(index * 1024, "x");
  });
  const Json diff = json("diff", {"disk@1", "disk"});
  ASSERT_EQ(diff.at("extents").size(), kExtents);
  EXPECT_EQ(diff.at("extents").back().at("offset"), (kExtents - 1) * 1024);
  EXPECT_EQ(diff.at("changed_bytes"), kExtents * 512);
}

TEST_P(CommandsTest, ResizeShrinksAVolumeOnlyByForceAndNeverTheStore) {
  text("commit", {"disk"});
  EXPECT_EQ(text("resize", {"disk", "--size", "1.5T"}), "Resized disk to 1.5 TiB.\n");
  EXPECT_EQ(json("stat", {"disk@1"}).at("size_bytes"), 8 * kMiB);
  EXPECT_TRUE(refused(attempt("resize", {"disk", "--size", "1M"}), "--force"));
  EXPECT_EQ(json("resize", {"disk", "--size", "1M", "--force"}).at("size_bytes"), kMiB);

  const std::uint64_t free_before = json("stat").at("free_bytes");
  EXPECT_EQ(text("resize", {"--size", "128M"}), "Resized the store to 128 MiB.\n");
  EXPECT_GT(json("stat").at("free_bytes"), free_before + (64 * kMiB));
  EXPECT_TRUE(refused(attempt("resize", {"--size", "64M", "--force"}), ""));
  EXPECT_TRUE(has_words(text("stat"), "128 MiB"));
}

TEST_P(CommandsTest, SettingsThinAtOnceLastAndCanBeTurnedOff) {
  for (int count = 0; count < 3; ++count) text("commit", {"disk"});
  EXPECT_TRUE(
      text("set", {"disk", "--commit-every", "90m", "--keep", "last=2"})
          .starts_with(
              "Shard disk: commit every 1h30m, keep last=2.\nDropped snapshot 1 of disk.\n"));
  text("set", {"disk", "--compress", "none"});
  behind_its_back([] {});
  const Json shard = json("stat", {"disk"});
  EXPECT_EQ(shard.at("commit_every_ms"), 5'400'000);
  EXPECT_EQ(shard.at("volumes").at(0).at("compress"), "none");
  text("commit", {"disk"});
  EXPECT_EQ(snapshots(), (Json{3, 4}));

  EXPECT_TRUE(refused(attempt("set", {"disk", "--commit-every", "1ms"}), "100ms"));
  EXPECT_EQ(text("set", {"disk", "--commit-every", "off", "--keep", "all"}),
            "Shard disk: no timed commits, keep all.\n");
}

TEST_P(CommandsTest, AFailureWithJsonIsOneObjectAndOneLine) {
  const Outcome outcome = attempt("stat", {"nothing", "--json"});
  EXPECT_TRUE(refused(outcome, "'nothing'"));
  EXPECT_EQ(Json::parse(outcome.out).at("code"), "not_found");
}

TEST_F(ProgramTest, AMemberThatIsNamedTwiceCountsOnce) {
  make_store();
  serve();
  const std::string member = server->uri("disk");
  EXPECT_TRUE(has_words(varve_ok({"group", "commit", member, member}), "on 1 member."));
}

INSTANTIATE_TEST_SUITE_P(, CommandsTest, ::testing::Values(Way::offline, Way::served),
                         BothWaysTest::name_of);

}  // namespace
}  // namespace varve::test
