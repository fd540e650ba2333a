// Stores and halves of mirrors that are copied, renamed, swapped, deleted, restored and detached.

#include <filesystem>

#include "nbd/tools/attach/export_watch.h"
#include "tests/nbd/tools/cli/program_test.h"
#include "tests/support/loop_device.h"

namespace varve::test {
namespace {

class IdentityTest : public ProgramTest {
 protected:
  void SetUp() override {
    text("format", {"--size", "16M", "--mirror", mirror});
    text("create", {"disk", "--size", "1M"});
    commit(store, "first");
  }
  void TearDown() override { std::filesystem::current_path("/"); }

  static void commit(const std::string& path, const std::string& label) {
    varve_ok({"commit", path, "disk", "--label", label});
  }

  static Json labels_in(const std::string& path) {
    const Json shard = varve_json({"stat", path, "disk"});
    Json labels = Json::array();
    for (const Json& snapshot : shard.at("snapshots")) labels.push_back(snapshot.at("label"));
    return labels;
  }

  static Json halves_of(const std::string& path) {
    const Json store_info = varve_json({"stat", path});
    Json states = Json::object();
    for (const Json& copy : store_info.at("copies")) states[copy.at("path")] = copy.at("state");
    return states;
  }

  static Json id_of(const std::string& path) { return varve_json({"stat", path}).at("id"); }

  /// As cp does, this keeps the inode of a file that is there.
  static void copy_file(const std::string& from, const std::string& to) {
    must_run({"cp", "--sparse=always", from, to});
  }

  void swap_names(const std::string& one, const std::string& other) {
    std::filesystem::rename(one, scratch.path("swapping"));
    std::filesystem::rename(other, one);
    std::filesystem::rename(scratch.path("swapping"), other);
  }

  void commit_without(const std::string& absent, const std::string& path, const char* label) {
    std::filesystem::rename(absent, scratch.path("unplugged"));
    commit(path, label);
    std::filesystem::rename(scratch.path("unplugged"), absent);
  }

  const std::string mirror = scratch.path("mirror");
  const std::string backup = scratch.path("backup");
  const Json both_current{{store, "current"}, {mirror, "current"}};
  const Json only_first = Json::array({"first"});
  const Json first_and_second = Json::array({"first", "second"});
};

TEST_F(IdentityTest, ACopyIsAStoreOfItsOwnAndLeavesTheOriginalAlone) {
  copy_file(store, backup);
  const std::string before = read_file(store) + read_file(mirror);
  const Json id = id_of(backup);
  EXPECT_NE(id, id_of(store));

  varve_ok({"remove", backup, "disk", "--force"});
  EXPECT_TRUE(same_bytes(read_file(store) + read_file(mirror), before));
  EXPECT_EQ(labels_in(store), only_first);
  EXPECT_EQ(halves_of(store), both_current);
  EXPECT_EQ(halves_of(backup), (Json{{backup, "current"}}));
  EXPECT_EQ(id_of(backup), id);
  const Json parent = varve_json({"stat", backup}).at("parent");
  EXPECT_EQ(parent.at("relation"), "copied");
  EXPECT_EQ(parent.at("path"), store);
}

TEST_F(IdentityTest, ABackupIsServedBesideItsOriginalAgainAndAgain) {
  copy_file(mirror, backup);
  serve();
  commit(store, "second");
  for (int i = 0; i < 2; ++i) {
    const ServerProcess other(backup, scratch.path("other"));
    EXPECT_EQ(labels_in(backup), only_first);
    EXPECT_EQ(labels_in(mirror), first_and_second);
  }
  server.reset();
  EXPECT_EQ(labels_in(store), first_and_second);
  EXPECT_EQ(halves_of(store), both_current);
}

TEST_F(IdentityTest, ACopyOfAStoreWithoutAMirrorGetsAnIdOfItsOwnButARenamedStoreDoesNot) {
  text("mirror detach", {mirror});
  const Json id = id_of(store);
  copy_file(store, backup);
  EXPECT_NE(id_of(backup), id);
  std::filesystem::rename(store, scratch.path("renamed"));
  commit(scratch.path("renamed"), "second");
  EXPECT_EQ(id_of(scratch.path("renamed")), id);
}

TEST_F(IdentityTest, HalvesThatAreCopiedTogetherMirrorEachOtherAndNotTheOriginals) {
  std::filesystem::create_directory(backup);
  must_run({"cp", "--sparse=always", store, mirror, backup});
  commit(backup + "/mirror", "second");
  EXPECT_EQ(halves_of(backup + "/store"),
            (Json{{backup + "/store", "current"}, {backup + "/mirror", "current"}}));
  EXPECT_EQ(labels_in(backup + "/store"), first_and_second);
  EXPECT_EQ(labels_in(store), only_first);
  EXPECT_NE(id_of(backup + "/store"), id_of(store));
}

TEST_F(IdentityTest, ABackupThatIsPutBackNeitherOverwritesTheMirrorNorIsOverwritten) {
  for (const bool keeps_inode : {true, false}) {
    copy_file(store, backup);
    const Json old_labels = labels_in(store);
    commit(store, keeps_inode ? "second" : "third");
    const Json new_labels = labels_in(store);
    if (keeps_inode) {
      copy_file(backup, store);
    } else {
      std::filesystem::rename(backup, store);
    }

    for (const std::string& path : {mirror, store, mirror, store}) varve_ok({"scrub", path});
    EXPECT_EQ(labels_in(store), old_labels);
    EXPECT_EQ(labels_in(mirror), new_labels);
    EXPECT_TRUE(refused(attempt("mirror attach", {mirror}), "--force"));
    varve_ok({"mirror", "attach", mirror, store, "--force"});
    EXPECT_EQ(labels_in(store), new_labels);
  }
}

TEST_F(IdentityTest, HalvesFindEachOtherAfterTheirNamesAreSwapped) {
  swap_names(store, mirror);
  EXPECT_EQ(halves_of(store), both_current);
  commit(store, "second");
  EXPECT_EQ(labels_in(mirror), first_and_second);
  EXPECT_EQ(halves_of(mirror), both_current);
}

TEST_F(IdentityTest, HalvesFindEachOtherAfterBothAreRenamedOrTheirFolderIs) {
  const Json id = id_of(store);
  const std::string left = scratch.path("left");
  const std::string right = scratch.path("right");
  std::filesystem::rename(store, left);
  std::filesystem::rename(mirror, right);
  commit(right, "second");
  EXPECT_EQ(halves_of(left), (Json{{left, "current"}, {right, "current"}}));

  std::filesystem::create_directory(backup);
  must_run({"mv", left, right, backup});
  commit(backup + "/left", "third");
  EXPECT_EQ(halves_of(backup + "/right"),
            (Json{{backup + "/left", "current"}, {backup + "/right", "current"}}));
  EXPECT_EQ(id_of(backup + "/right"), id);
}

TEST_F(IdentityTest, DisksFindEachOtherUnderNewNames) {
  VARVE_NEED_LOOP_DEVICES();
  const std::string first = scratch.path("first");
  const std::string second = scratch.path("second");
  for (const std::string& file : {first, second}) make_sparse_file(file, 16 * kMiB);
  {
    const LoopDevice one(first);
    const LoopDevice two(second);
    varve_ok({"format", one.path(), "--mirror", two.path()});
    varve_ok({"create", one.path(), "disk", "--size", "1M"});
  }
  copy_file(second, backup);
  // The first free names go to a copy that dd could have made, and to the wrong disk.
  const LoopDevice copy(backup);
  const LoopDevice one(first);
  const LoopDevice two(second);
  commit(one.path(), "new");
  EXPECT_EQ(halves_of(two.path()), (Json{{one.path(), "current"}, {two.path(), "current"}}));
  EXPECT_EQ(labels_in(two.path()), Json::array({"new"}));
  EXPECT_EQ(labels_in(copy.path()), Json::array());
}

TEST_F(IdentityTest, AMovedHalfIsAttachedAgainWithoutForce) {
  std::filesystem::rename(mirror, backup);
  commit(store, "second");
  EXPECT_EQ(halves_of(store).at(mirror), "missing");
  EXPECT_EQ(labels_in(backup), first_and_second);
  text("mirror attach", {backup});
  EXPECT_EQ(halves_of(store), (Json{{store, "current"}, {backup, "current"}}));
}

TEST_F(IdentityTest, AServerNoticesThatAHalfIsDeletedAndKeepsTheOther) {
  serve();
  std::filesystem::remove(mirror);
  EXPECT_EQ(halves_of(store).at(mirror), "missing");
  EXPECT_TRUE(refused(attempt("mirror detach", {store}), "only current half"));
  commit(store, "second");
  text("mirror attach", {mirror});
  server.reset();
  std::filesystem::remove(store);
  EXPECT_EQ(labels_in(mirror), first_and_second);
}

TEST_F(IdentityTest, NoFlushSucceedsOnceTheLastCopyIsDeletedAndTheLogSaysHowToSaveIt) {
  text("mirror detach", {mirror});
  serve();
  NbdClient client(server->uri("disk"));
  client.write(0, noise(4096, 1));
  std::filesystem::remove(store);
  EXPECT_EQ(nbd_flush(client.handle(), 0), -1);
  EXPECT_EQ(halves_of(server->uri()).at(store), "missing");

  const std::string log = server->log();
  const std::size_t start = log.find("/proc/");
  ASSERT_NE(start, std::string::npos) << log;
  copy_file(log.substr(start, log.find(';', start) - start), store);
  server->kill();
  EXPECT_EQ(labels_in(store), only_first);
}

TEST_F(IdentityTest, AServerFollowsAHalfThatIsRenamed) {
  serve();
  std::filesystem::rename(mirror, backup);
  commit(store, "second");
  server.reset();
  EXPECT_EQ(halves_of(store), (Json{{store, "current"}, {backup, "current"}}));
}

TEST_F(IdentityTest, ADetachedHalfSaysWhatItIsAndSinceWhen) {
  const Json id = id_of(store);
  text("mirror detach", {store});
  commit(mirror, "second");
  EXPECT_EQ(id_of(mirror), id);
  EXPECT_NE(id_of(store), id);
  const Json parent = json("stat").at("parent");
  EXPECT_EQ(parent.at("relation"), "detached");
  EXPECT_EQ(parent.at("path"), mirror);
  const std::string since = parent.at("since");
  EXPECT_TRUE(has_words(text("stat"), "detached from " + mirror + " at " + since));
  serve();
  EXPECT_TRUE(has_words(server->log(), "was detached from"));
  EXPECT_TRUE(has_words(server->log(), since));
  EXPECT_EQ(labels_in(store), only_first);
}

TEST_F(IdentityTest, AHalfThatWasDetachedWhileItWasAwayFindsOut) {
  std::filesystem::rename(mirror, backup);
  text("mirror detach", {mirror});
  commit(store, "second");
  std::filesystem::rename(backup, mirror);
  EXPECT_EQ(varve_json({"stat", mirror}).at("parent").at("relation"), "detached");
  commit(mirror, "other");
  EXPECT_EQ(labels_in(store), first_and_second);
  EXPECT_TRUE(refused(attempt("mirror attach", {mirror}), "--force"));
}

TEST_F(IdentityTest, HalvesThatWereWrittenApartAreRefusedUntilTheyAreMadeTwoStores) {
  commit_without(mirror, store, "here");
  commit_without(store, mirror, "there");
  EXPECT_TRUE(refused(attempt("list"), "varve mirror detach"));
  EXPECT_TRUE(refused(attempt("mirror attach", {mirror}), "--force"));
  text("mirror detach", {mirror});
  EXPECT_EQ(labels_in(store), Json::array({"first", "here"}));
  EXPECT_EQ(labels_in(mirror), Json::array({"first", "there"}));
}

TEST_F(IdentityTest, ADeviceGoesOnAfterARestartButNotWithARestoredBackup) {
  const auto state_of_a_new_server = [&] {
    const ServerProcess started(store, scratch.path("socket"));
    return ExportWatch::open(store, "disk").value().state();
  };
  text("mirror detach", {mirror});
  copy_file(store, backup);
  const wire::ExportState attached = state_of_a_new_server();
  text("scrub");
  EXPECT_TRUE(check_continues(attached, state_of_a_new_server(), true));

  copy_file(backup, store);
  for (int start = 0; start < 5; ++start) {
    EXPECT_FALSE(check_continues(attached, state_of_a_new_server(), true));
  }
}

TEST(AttachedDevice, DoesNotGoOnWritingAfterAnotherClientHadItsVolume) {
  const wire::ExportState before{.continuity = {.store = std::string(32, '0')}};
  wire::ExportState sent = before;
  sent.continuity.handovers = 1;
  const std::optional<wire::ExportState> now =
      wire::parse_export_state(wire::encode_export_state(sent));
  EXPECT_FALSE(check_continues(before, now.value_or(before), true));
  EXPECT_TRUE(check_continues(before, sent, false));
}

TEST_F(IdentityTest, AMirrorOfTheFirstReleaseGoesOnAndItsCopyStaysApart) {
  std::filesystem::current_path(scratch.path());
  must_run({"tar", "--extract", "--no-same-owner", "--file",
            source_path("tests/store/format/fixtures/format-1.tar.zst")});
  copy_file("store", backup);
  const std::string before = read_file("store") + read_file("mirror");
  varve_ok({"create", backup, "extra", "--size", "1M"});
  EXPECT_TRUE(same_bytes(read_file("store") + read_file("mirror"), before));

  swap_names("store", "mirror");
  varve_ok({"create", "store", "new", "--size", "1M"});
  EXPECT_EQ(varve_json({"stat", "mirror"}).at("degraded"), false);
  EXPECT_TRUE(has_words(varve_ok({"list", "mirror"}), "new"));
}

}  // namespace
}  // namespace varve::test
