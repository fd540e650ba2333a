// `varve mount`, `unmount` and `commit --freeze`, and the helpers of mount(8).

#include "tests/system/mount_test.h"

#include <fcntl.h>

#include <csignal>

namespace varve::test {
namespace {

class MountedTest : public MountTest {
 protected:
  void mount(const std::string& name, const std::string& folder,
             const Arguments& options = {}) const {
    command("mount", Arguments{name, folder} + options);
  }
  [[nodiscard]] std::string refusal(const std::string& name, const std::string& folder,
                                    const Arguments& options = {}) const {
    const Outcome outcome = run_varve(Arguments{"mount", store, name, folder} + options);
    EXPECT_NE(outcome.status, 0);
    return outcome.err;
  }
  static void unmount(const std::string& folder) { varve_ok({"unmount", folder}); }

  /// This leaves the file's metadata only in the journal.
  static void write_and_fsync(const std::string& path, const std::string& text) {
    write_file(path, text);
    must_run({"sync", path});
  }

  [[nodiscard]] std::uint64_t logical_bytes() const {
    return varve_json({"stat", store, "disk"}).at("logical_bytes");
  }

  /// Leaves it as it was.
  [[nodiscard]] bool is_frozen() const {
    if (run({"fsfreeze", "--freeze", live}).status != 0) return true;
    must_run({"fsfreeze", "--unfreeze", live});
    return false;
  }

  const std::string live = scratch.path("live");
  const std::string old = scratch.path("old");
};

class MountTypeTest : public MountedTest, public ::testing::WithParamInterface<const char*> {};

TEST_P(MountTypeTest, ASnapshotThatWasNotFrozenMountsBesideItsVolumeAndLeavesNothing) {
  make_store();
  const nlohmann::json made = varve_json({"mount", store, "disk", live, "--mkfs", GetParam()});
  EXPECT_EQ(made.at("formatted"), true);
  EXPECT_EQ(made.at("type"), GetParam());
  write_and_fsync(live + "/note", "before");
  const std::string snapshot = commit();
  write_and_fsync(live + "/note", "after");

  mount(snapshot, old);
  EXPECT_EQ(read_file(old + "/note"), "before");
  EXPECT_TRUE(says(run({"touch", old + "/new"}).err, "Read-only"));
  unmount(old);
  EXPECT_EQ(volume_count(), 1);
  EXPECT_EQ(read_file(live + "/note"), "after");
  unmount(live);
  EXPECT_FALSE(file_exists(old) || file_exists(live));
  EXPECT_TRUE(says(run_varve({"stat", store, "--watch"}).err, "no server"));
  command("check");
}

INSTANTIATE_TEST_SUITE_P(, MountTypeTest, ::testing::Values("ext4", "xfs", "btrfs"),
                         [](const auto& type) { return std::string(type.param); });

TEST_F(MountedTest, FsyncAndDiscardReachTheStore) {
  serve(kGiB, 512 * kMiB);
  mount("disk", live, {"--mkfs", "ext4"});
  const std::uint64_t empty = logical_bytes();
  write_and_fsync(live + "/large", noise(64 * kMiB, 1));
  EXPECT_GE(logical_bytes(), empty + 64 * kMiB);
  must_run({"rm", live + "/large"});
  must_run({"sync", "--file-system", live});
  EXPECT_TRUE(eventually([&] { return logical_bytes() < empty + 8 * kMiB; }));

  write_and_fsync(live + "/kept", "flushed");
  kill_and_restart();
  EXPECT_TRUE(eventually([&] { return run_varve({"mount", store, "disk", live}).status != 0; }));
  EXPECT_TRUE(says(refusal("disk", live), "lost its server"));
  std::ignore = run_varve({"unmount", live});
  mount("disk", live);
  EXPECT_EQ(read_file(live + "/kept"), "flushed");
}

TEST_F(MountedTest, AResizeGrowsTheFileSystem) {
  make_store();
  mount("disk", live, {"--mkfs", "xfs"});
  command("rename", {"disk", "data"});
  EXPECT_TRUE(says(varve_ok({"resize", store, "data", "--size", "2G"}), live));
  EXPECT_GT(std::filesystem::space(live).capacity, 1800 * kMiB);
  must_run({"fallocate", "--length", "1G", live + "/large"});
}

TEST_F(MountedTest, MkfsFormatsOnlyABlankVolume) {
  serve(kGiB, 64 * kMiB);
  EXPECT_TRUE(says(refusal("disk", live), "--mkfs"));
  EXPECT_TRUE(says(refusal("disk", live, {"--mkfs", "../x"}), "not a type"));
  EXPECT_TRUE(says(refusal("disk", live, {"--mkfs", "ext9"}), "mkfs.ext9 is not installed"));
  EXPECT_TRUE(says(refusal("disk", live, {"--mkfs", "xfs"}), "cannot make the file system"));
  connect().write(40 * kMiB, "x");
  EXPECT_TRUE(says(refusal("disk", live, {"--mkfs", "ext4"}), "holds data"));
  EXPECT_FALSE(file_exists(live));
  EXPECT_EQ(connect().read(40 * kMiB, 1), "x");

  connect().trim(0, 64 * kMiB);
  mount("disk", live, {"--mkfs", "ext4"});
  write_file(live + "/note", "kept");
  unmount(live);
  EXPECT_EQ(varve_json({"mount", store, "disk", live, "--mkfs", "btrfs"}).at("formatted"), false);
  EXPECT_EQ(read_file(live + "/note"), "kept");
}

TEST_F(MountedTest, MistakesAreRefusedAndChangeNothing) {
  make_store();
  mount("disk", live, {"--mkfs", "ext4"});
  const std::string snapshot = commit();
  mount("disk", live + "/");
  EXPECT_TRUE(says(refusal("disk", old, {"--force"}), "is mounted on '" + live));
  EXPECT_TRUE(says(refusal("disk", live, {"-o", "ro"}), "remount"));
  EXPECT_TRUE(says(refusal(snapshot, live), "already"));
  EXPECT_TRUE(says(refusal("dusk", old), "no export"));
  EXPECT_TRUE(says(refusal(snapshot, old, {"-o", "rw"}), "read-only"));
  EXPECT_TRUE(says(refusal(snapshot, old, {"-o", "no-such-option"}), "cannot mount"));
  EXPECT_TRUE(says(refusal(snapshot, old + "/a/b"), "No such file"));
  EXPECT_TRUE(says(run_varve({"unmount", old}).err, "nothing is mounted"));
  EXPECT_EQ(volume_count(), 1);
  {
    const Descriptor user(::open(live.c_str(), O_RDONLY | O_CLOEXEC), live);
    EXPECT_TRUE(says(run_varve({"unmount", live}).err, "in use"));
  }
  unmount(live);
  EXPECT_FALSE(is_mounted(live));
}

TEST_F(MountedTest, ARepeatedMountGoesByTheVolumeAndAnotherClientIsInTheWay) {
  serve(kGiB, 64 * kMiB);
  {
    const NbdClient other = connect();
    EXPECT_TRUE(says(refusal("disk", live, {"--mkfs", "ext4"}), "in use already"));
    mount("disk", live, {"--mkfs", "ext4", "--force"});
  }
  command("rename", {"disk", "renamed"});
  command("create", {"disk", "--size", "64M"});
  mount("renamed", live);
  EXPECT_TRUE(says(refusal("disk", live), "something else"));
}

TEST_F(MountedTest, AWriteThatFailsInTheBackgroundFailsTheCommitOrTheUnmount) {
  make_store();
  command("set", {"disk", "--quota", "20M"});
  mount("disk", live, {"--mkfs", "ext4"});
  write_file(live + "/large", noise(40 * kMiB, 1));
  EXPECT_TRUE(says(run_varve({"commit", store, "disk", "--freeze"}).err, "are lost"));
  EXPECT_EQ(varve_json({"stat", store, "disk"}).at("hce"), 0);

  command("create", {"other", "--size", "512M", "--quota", "20M"});
  mount("other", old, {"--mkfs", "ext4"});
  write_file(old + "/large", noise(40 * kMiB, 1));
  EXPECT_TRUE(says(run_varve({"unmount", old}).err, "are lost"));
  EXPECT_FALSE(is_mounted(old));
}

TEST_F(MountedTest, AFileSystemThatHidesTheVolumeIsNotFrozenInItsPlace) {
  make_store();
  std::filesystem::create_directory(old);
  mount("disk", old + "/inner", {"--mkfs", "ext4"});
  must_run({"mount", "-t", "tmpfs", "tmpfs", old});
  std::filesystem::create_directory(old + "/inner");
  EXPECT_TRUE(says(run_varve({"commit", store, "disk", "--freeze"}).err, "hidden"));
  must_run({"umount", old});
}

TEST_F(MountedTest, APlainUmountOrAKilledKeeperLeavesNoScratchCloneForLong) {
  make_store();
  mount("disk", live, {"--mkfs", "ext4"});
  const std::string snapshot = commit();
  mount(snapshot, old);
  must_run({"umount", "--internal-only", old});
  EXPECT_TRUE(eventually([&] { return volume_count() == 1 && !file_exists(old); }));

  mount(snapshot, old);
  const std::string clone = varve_json({"list", store}).at("volumes").at(1).at("name");
  must_run({"kill", "-KILL", clone.substr(clone.rfind('-') + 1)});
  std::ignore = run_varve({"unmount", old});
  EXPECT_TRUE(eventually([&] {
    mount(snapshot, old);
    unmount(old);
    return volume_count() == 1;
  }));
}

TEST_F(MountedTest, ASnapshotOfAReadOnlyStoreMountsWithoutItsJournal) {
  make_store();
  mount("disk", live, {"--mkfs", "ext4"});
  write_file(live + "/note", "frozen");
  const std::string snapshot = commit({"--freeze"});
  unmount(live);
  must_run({"mount", "--bind", "-o", "ro", store, store});
  const Outcome mounted = run_varve({"mount", store, snapshot, old});
  EXPECT_TRUE(says(mounted.err, "journal is not replayed"));
  EXPECT_EQ(read_file(old + "/note"), "frozen");
}

TEST_F(MountedTest, AFrozenCommitHasUnsyncedFilesOfTheWholeShardAndOfNoOther) {
  make_store();
  command("create", {"log", "--size", "64M", "--shard", "disk"});
  command("create", {"other", "--size", "64M"});
  mount("disk", live, {"--mkfs", "ext4"});
  mount("log", scratch.path("log"), {"--mkfs", "ext4"});
  mount("other", scratch.path("other"), {"--mkfs", "ext4"});
  write_file(scratch.path("log/note"), "in the page cache");
  EXPECT_EQ(varve_json({"commit", store, "disk", "--freeze"}).at("frozen"),
            nlohmann::json::array({scratch.path("log"), live}));
  EXPECT_FALSE(is_frozen());
  mount("log@hce", old);
  EXPECT_EQ(read_file(old + "/note"), "in the page cache");

  EXPECT_NE(run_varve({"commit", store, "disk", "--freeze", "--epoch", "1", "--label", "1"}).status,
            0);
  must_run({"fsfreeze", "--freeze", live});
  EXPECT_TRUE(says(run_varve({"commit", store, "disk", "--freeze"}).err, "something else"));
  EXPECT_TRUE(is_frozen());
  EXPECT_NE(run({"fsfreeze", "--unfreeze", scratch.path("log")}).status, 0);
}

TEST_F(MountedTest, AKilledCommitThaws) {
  serve(kGiB, 64 * kMiB);
  mount("disk", live, {"--mkfs", "ext4"});
  // The command is stopped just as it has frozen the file system.
  Process traced({"strace", "-P", live, "-e", "inject=ioctl:signal=STOP:when=1", "bash", "-c",
                  R"(echo $$; exec "$@")", "-", varve_program(), "commit", store, "disk",
                  "--freeze"});
  ASSERT_TRUE(eventually([&] { return bool(says(traced.err(), "stopped by SIGSTOP")); }))
      << traced.err();
  EXPECT_TRUE(is_frozen());
  must_run({"kill", "-KILL", std::to_string(std::stoi(traced.out()))});
  EXPECT_TRUE(eventually([&] { return !is_frozen(); }, std::chrono::seconds(20)));
}

TEST_F(MountedTest, TheHelpersOfMountTakeALineOfFstab) {
  make_store();
  mount("disk", live, {"--mkfs", "ext4"});
  const std::string snapshot = commit();
  unmount(live);
  const std::string mount_helper = scratch.path("mount.varve");
  std::filesystem::create_symlink(varve_program(), mount_helper);
  std::filesystem::create_symlink(varve_program(), scratch.path("umount.varve"));

  EXPECT_EQ(must_run({mount_helper, store + ":disk", live, "-o",
                      "rw,noatime,nofail,_netdev,x-systemd.after=a"}),
            "");
  EXPECT_TRUE(says(must_run({"findmnt", "-no", "OPTIONS", live}), "noatime"));
  must_run({mount_helper, store + ":disk", live, "-o", "ro,remount"});
  EXPECT_TRUE(must_run({"findmnt", "-no", "OPTIONS", live}).starts_with("ro,"));
  must_run({mount_helper, store + ':' + snapshot, old, "-f", "-o", "rw"});
  EXPECT_FALSE(is_mounted(old));
  must_run({mount_helper, store + ':' + snapshot, old, "-n", "-o", "rw"});
  EXPECT_EQ(run({mount_helper, store + ':' + snapshot, old, "-o", "rw,remount"}).status, 32);
  EXPECT_EQ(run({mount_helper, store, old}).status, 32);
  must_run({scratch.path("umount.varve"), old});
  EXPECT_EQ(volume_count(), 1);
}

TEST_F(MountedTest, TheLinesOfTheDemoShowTheOldFileBesideTheNew) {
  const ServerProcess demo(store, scratch.path("socket"), {"--create", "disk:10G"});
  const std::string lines =
      must_run({source_path("scripts/demo-steps"), varve_program(), scratch.path()});
  EXPECT_TRUE(says(must_run({"bash", "-ec", lines}), "old/note:before\nlive/note:after\n"));
}

}  // namespace
}  // namespace varve::test
