// check, scrub and mirror, with a server and without.

#include <fmt/core.h>

#include <filesystem>

#include "tests/nbd/tools/cli/program_test.h"
#include "tests/support/loop_device.h"

namespace varve::test {
namespace {

class MediaTest : public BothWaysTest {
 protected:
  void commit_data() {
    write("disk", kMiB, data);
    text("commit", {"disk"});
  }

  void damage_data_in(const std::string& path) {
    behind_its_back([&] {
      std::string bytes = read_file(path);
      bytes.at(bytes.find(data.substr(0, 64))) ^= 1;
      write_file(path, bytes);
    });
  }

  [[nodiscard]] Json half_states() const {
    const Json store_info = json("stat");
    Json states = Json::object();
    for (const Json& copy : store_info.at("copies")) states[copy.at("path")] = copy.at("state");
    return states;
  }

  const std::string data = noise(4096, 1);
  const std::string mirror = scratch.path("mirror");
};

TEST_P(MediaTest, CheckNamesTheVolumeEpochsAndRangeThatAreHurt) {
  commit_data();
  EXPECT_TRUE(has_words(text("check"), "no damage"));
  damage_data_in(store);

  const Outcome outcome = attempt("check", {"--json"});
  EXPECT_EQ(outcome.status, 3);
  const Json damage = Json::parse(outcome.out).at("damage").at(0);
  EXPECT_EQ(damage.at("volume"), "disk");
  EXPECT_EQ(damage.at("offset"), kMiB);
  EXPECT_EQ(damage.at("length"), 4096);
  EXPECT_EQ(damage.at("epochs"), (Json{1, 2}));
  const Outcome scrubbed = attempt("scrub");
  EXPECT_EQ(scrubbed.status, 3);
  EXPECT_TRUE(has_words(scrubbed.out, "disk    1048576    4096  1-2     no"));
}

TEST_P(MediaTest, ScrubRepairsFromTheMirrorWhatCheckOnlyFinds) {
  commit_data();
  text("mirror attach", {mirror});
  damage_data_in(mirror);
  EXPECT_EQ(attempt("check").status, 3);
  EXPECT_EQ(json("scrub").at("damage_repaired"), 1);
  EXPECT_EQ(json("check").at("damage_found"), 0);
}

TEST_P(MediaTest, CheckDrawsAProgressBarOnlyOnATerminal) {
  commit_data();
  EXPECT_EQ(attempt("check").err, "");
  const std::string line = fmt::format("'{}' check '{}'", varve_program(), store);
  EXPECT_TRUE(has_words(must_run({"script", "-qec", line, "/dev/null"}), "% "));
}

TEST_P(MediaTest, EitherCopyNamesTheStoreUntilOneIsDetached) {
  must_run({"env", "-C", scratch.path(), varve_program(), "mirror", "attach", "store", "mirror"});
  EXPECT_EQ(half_states(), (Json{{store, "current"}, {mirror, "current"}}));
  varve_ok({"commit", mirror, "disk"});
  EXPECT_EQ(snapshots(), Json::array({1}));

  std::filesystem::create_symlink(mirror, scratch.path("link"));
  text("mirror detach", {scratch.path("link")});
  EXPECT_EQ(half_states(), (Json{{store, "current"}}));
  if (server) {
    EXPECT_FALSE(has_words(server->log(), "listener"));
  }
  EXPECT_TRUE(refused(attempt("mirror detach", {store}), ""));
  varve_ok({"format", mirror, "--force"});
  EXPECT_EQ(varve_json({"list", mirror}).at("volumes"), Json::array());
}

TEST_P(MediaTest, AttachGuardsItsTargetAndARefusalChangesNothing) {
  write_file(mirror, "precious");
  EXPECT_TRUE(refused(attempt("mirror attach", {mirror}), "--force"));
  EXPECT_EQ(read_file(mirror), "precious");
  EXPECT_TRUE(refused(attempt("mirror attach", {store, "--force"}), "itself"));
  EXPECT_TRUE(refused(attempt("mirror attach", {scratch.path()}), "directory"));
  text("mirror attach", {mirror, "--force"});
  text("mirror attach", {mirror});

  const std::string third = scratch.path("third");
  write_file(third, "precious");
  EXPECT_TRUE(refused(attempt("mirror attach", {third, "--force"}), "detach"));
  EXPECT_EQ(read_file(third), "precious");
}

TEST_P(MediaTest, AStaleCopyIsAttachedAgainWithoutForceButAnotherStoreIsNot) {
  const std::string away = scratch.path("away");
  text("mirror attach", {mirror});
  behind_its_back([&] { std::filesystem::rename(mirror, away); });
  commit_data();
  EXPECT_EQ(half_states().at(mirror), "missing");
  EXPECT_TRUE(has_words(text("stat"), "degraded"));
  EXPECT_TRUE(has_words(text("scrub"), "is not current, and was not verified"));

  varve_ok({"format", mirror, "--size", "32M"});
  EXPECT_TRUE(refused(attempt("mirror attach", {mirror}), "writes that this store lacks"));
  std::filesystem::rename(away, mirror);
  text("mirror attach", {mirror});
  EXPECT_EQ(half_states().at(mirror), "current");

  server.reset();
  std::filesystem::remove(std::exchange(store, mirror));
  EXPECT_TRUE(same_bytes(read("disk@1", kMiB, data.size()), data));
}

TEST_P(MediaTest, TheWarningOfAWipedHalfDoesNotAdviseFormatting) {
  text("mirror attach", {mirror});
  behind_its_back([&] { write_file(mirror, ""); });
  EXPECT_TRUE(has_words(server ? server->log() : attempt("list").err, "holds something else"));
}

TEST_P(MediaTest, AnAttachThatRunsOutOfRoomSaysSoAndLeavesNoMissingHalf) {
  VARVE_NEED_LOOP_DEVICES();
  write("disk", 0, noise(4 * kMiB, 2));
  const ScratchDir small;
  behind_its_back([&] {
    enter_private_mount_namespace();
    must_run({"mount", "-t", "tmpfs", "-o", "size=2M", "tmpfs", small.path()});
  });
  EXPECT_TRUE(refused(attempt("mirror attach", {small.path("mirror")}), "No space left"));
  EXPECT_EQ(half_states(), (Json{{store, "current"}}));
  must_run({"umount", "--lazy", small.path()});
}

TEST_P(MediaTest, ASendToTheStoresOwnMirrorDoesNotPassForABackup) {
  commit_data();
  text("mirror attach", {mirror});
  write("disk", 0, "not committed");
  EXPECT_TRUE(refused(attempt("send", {"disk", mirror}), "same store"));
  EXPECT_TRUE(refused(attempt("send", {"disk", mirror, "--follow"}), "same store"));
  if (server) {
    EXPECT_TRUE(has_words(attempt("send", {"disk", server->uri()}).err, "same store"));
  }
}

INSTANTIATE_TEST_SUITE_P(, MediaTest, ::testing::Values(Way::offline, Way::served),
                         BothWaysTest::name_of);

}  // namespace
}  // namespace varve::test
