// A real ext4 on a volume, through nbdfuse and a loop device.

#include <fcntl.h>
#include <sys/mount.h>

#include <filesystem>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

/// An export as a block device.
class Attached {
 public:
  Attached(const std::string& uri, std::string folder) : folder_(std::move(folder)) {
    enter_private_mount_namespace();
    std::filesystem::create_directory(folder_);
    fuse_.emplace(Arguments{"nbdfuse", folder_, uri});
    const std::string file = folder_ + "/nbd";
    if (!eventually([&] { return !fuse_->running() || file_exists(file); }) || !fuse_->running()) {
      throw std::runtime_error("nbdfuse did not start: " + fuse_->err());
    }
    device_.emplace(file);
  }
  Attached(const Attached&) = delete;
  Attached& operator=(const Attached&) = delete;
  ~Attached() {
    device_.reset();
    EXPECT_TRUE(eventually([this] { return ::umount(folder_.c_str()) == 0; }));
    EXPECT_TRUE(eventually([this] { return !fuse_->running(); }));
  }

  [[nodiscard]] const std::string& device() const { return device_->path(); }

 private:
  std::string folder_;
  std::optional<Process> fuse_;
  std::optional<LoopDevice> device_;
};

class FileSystemTest : public SystemTest {
 protected:
  static constexpr std::uint64_t kFiles = 100;

  void SetUp() override {
    VARVE_NEED_LOOP_DEVICES();
    serve(256 * kMiB, 128 * kMiB);
    must_run({"mkfs.ext4", "-q", "-b", "4096", attach("disk").device()});
  }

  [[nodiscard]] Attached attach(const std::string& name) const {
    return {uri(name), scratch.path(name + ".fuse")};
  }

  static std::string contents_of(std::uint64_t file) { return compressible(file * 3001, file); }

  static void write_files(const Mount& mount) {
    for (std::uint64_t file = 0; file < kFiles; ++file) {
      write_file(mount.path(std::to_string(file)), contents_of(file));
    }
  }

  static void expect_files(const Mount& mount) {
    for (std::uint64_t file = 0; file < kFiles; ++file) {
      ASSERT_TRUE(same_bytes(read_file(mount.path(std::to_string(file))), contents_of(file)));
    }
  }

  static Outcome fsck(const Attached& disk) { return run({"e2fsck", "-fn", disk.device()}); }

  static bool needs_recovery(const Attached& disk) {
    return must_run({"dumpe2fs", "-h", disk.device()}).find("needs_recovery") != std::string::npos;
  }
};

TEST_F(FileSystemTest, IsCommittedWreckedRolledBackAndClean) {
  write_files(Mount(attach("disk").device(), scratch.path("mount")));
  commit();
  connect().write(0, noise(32 * kMiB, 1));
  EXPECT_NE(fsck(attach("disk")).status, 0);

  command("rollback", {"disk"});
  const Attached disk = attach("disk");
  const Outcome checked = fsck(disk);
  EXPECT_EQ(checked.status, 0) << checked;
  expect_files(Mount(disk.device(), scratch.path("mount")));
}

TEST_F(FileSystemTest, ACloneOfAMountedSnapshotReplaysItsJournalAndIsWritable) {
  const Attached disk = attach("disk");
  const Mount live(disk.device(), scratch.path("live"));
  write_files(live);
  // Unlike a freeze, an fsync leaves the new files' metadata only in the journal.
  for (std::uint64_t file = 0; file < kFiles; ++file) {
    const std::string path = live.path(std::to_string(file));
    checked(::fsync(Descriptor(::open(path.c_str(), O_RDONLY | O_CLOEXEC), path).get()), "fsync");
  }
  const std::string snapshot = commit();
  const std::string before = connect(snapshot).read_all();
  command("clone", {snapshot, "copy"});

  const Attached copy = attach("copy");
  EXPECT_TRUE(needs_recovery(copy));
  {
    const Mount mount(copy.device(), scratch.path("copy"));
    expect_files(mount);
    write_file(mount.path("new"), "only in the clone");
  }
  EXPECT_FALSE(needs_recovery(copy));
  const Outcome after = fsck(copy);
  EXPECT_EQ(after.status, 0) << after;
  EXPECT_EQ(read_file(Mount(copy.device(), scratch.path("copy")).path("new")), "only in the clone");
  EXPECT_FALSE(file_exists(live.path("new")));
  EXPECT_TRUE(same_bytes(connect(snapshot).read_all(), before));
}

}  // namespace
}  // namespace varve::test
