// The way out of a full host, on file systems that can refuse a write to allocated space.

#include <cerrno>
#include <filesystem>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

struct HostCase {
  const char* name;
  const char* type;
  /// As a store that an earlier release made, or that was copied there.
  bool is_copied_in = false;
};

std::ostream& operator<<(std::ostream& stream, const HostCase& host) { return stream << host.name; }

constexpr HostCase kExt3{"Ext3", "ext3"};
constexpr HostCase kXfs{"Xfs", "xfs"};
constexpr HostCase kBtrfs{"Btrfs", "btrfs"};
constexpr HostCase kBtrfsCopyOnWrite{"BtrfsCopyOnWrite", "btrfs", true};

/// The volume "disk" starts with a snapshot, and the host with about kRoomBytes free.
class HostTest : public SystemTest, public ::testing::WithParamInterface<HostCase> {
 protected:
  static constexpr std::uint64_t kOldBytes = 16 * kMiB;
  static constexpr std::uint64_t kStepBytes = 256 * kKiB;
  static constexpr std::uint64_t kRoomBytes = 48 * kMiB;

  void SetUp() override {
    VARVE_NEED_LOOP_DEVICES();
    const std::string image = scratch.path("image");
    make_sparse_file(image, type == "ext3" ? 160 * kMiB : 320 * kMiB);
    must_run(Arguments{"mkfs." + type, "-q"} +
             (type == "ext3" ? Arguments{"-b", "4096", "-m", "0", image} : Arguments{image}));
    host_device = std::make_unique<LoopDevice>(image);
    host_mount = std::make_unique<Mount>(host_device->path(), scratch.path("host"));
    store = host_mount->path("store");
    serve(512 * kMiB, kGiB);
    if (GetParam().is_copied_in) {
      server().stop();
      must_run({"cp", "--reflink=never", "--sparse=always", store, store + ".new"});
      std::filesystem::rename(store + ".new", store);
      server().start();
    }
    connect().write(0, noise(kOldBytes, 1));
    commit();
    must_run({"sync", "-f", store});
    const std::uint64_t free_bytes = std::filesystem::space(store).available;
    ASSERT_GT(free_bytes, kRoomBytes);
    must_run({"fallocate", "--posix", "-l", std::to_string(free_bytes - kRoomBytes),
              host_mount->path("padding")});
  }

  void let_a_neighbour_fill_the_host() const {
    for (const std::string size : {"1M", "4k"}) {
      const Outcome filled =
          run({"dd", "if=/dev/zero", "of=" + host_mount->path(size), "bs=" + size, "conv=fsync"});
      ASSERT_NE(filled.status, 0);
    }
  }

  /// Writes until that is refused, and flushes.
  void fill() {
    NbdClient client = connect();
    int error = 0;
    for (filled_end = kOldBytes; filled_end < 400 * kMiB; filled_end += kStepBytes) {
      error = client.try_write(filled_end, noise(kStepBytes, filled_end));
      if (error != 0) break;
    }
    ASSERT_EQ(error, ENOSPC);
    ASSERT_EQ(client.try_flush(), 0);
  }

  void expect_nothing_lost() const {
    NbdClient client = connect();
    EXPECT_TRUE(same_bytes(client.read(0, kOldBytes), noise(kOldBytes, 1)));
    for (std::uint64_t at = kOldBytes; at < filled_end; at += kStepBytes) {
      ASSERT_TRUE(same_bytes(client.read(at, kStepBytes), noise(kStepBytes, at))) << "at " << at;
    }
  }

  void expect_writing_to_resume() const {
    NbdClient client = connect();
    const std::string data = noise(4 * kMiB, 2);
    ASSERT_TRUE(
        eventually([&] { return client.try_write(0, data) == 0; }, std::chrono::seconds(30)));
    client.flush();
    EXPECT_TRUE(same_bytes(client.read(0, data.size()), data));
    EXPECT_EQ(server().log().find("read-only"), std::string::npos);
    command("check");
  }

  void make_room() const { std::filesystem::remove(host_mount->path("padding")); }

  const std::string type = GetParam().type;
  std::uint64_t filled_end = 0;
};

TEST_P(HostTest, ScatteredTrimsLetWritingResumeAfterAKill) {
  ASSERT_NO_FATAL_FAILURE(fill());
  EXPECT_GT(filled_end - kOldBytes, kRoomBytes / 2);
  kill_and_restart();
  expect_nothing_lost();
  NbdClient client = connect();
  for (std::uint64_t at = kOldBytes; at < filled_end; at += kMiB) {
    client.trim(at, kMiB - (128 * kKiB));
  }
  expect_writing_to_resume();
}

TEST_P(HostTest, RemoveWorksWithoutAServerOnAHostThatOthersFilled) {
  server().stop();
  let_a_neighbour_fill_the_host();
  command("remove", {"disk", "--force"});
  make_room();
  command("create", {"disk", "--size", "1G"});
  server().start();
  expect_writing_to_resume();
}

INSTANTIATE_TEST_SUITE_P(, HostTest, ::testing::Values(kExt3, kXfs, kBtrfs, kBtrfsCopyOnWrite),
                         ::testing::PrintToStringParamName());

class SharedHostTest : public HostTest {
 protected:
  void share_the_blocks() const {
    const std::string copy = host_mount->path("copy");
    if (type == "btrfs" && !GetParam().is_copied_in) {
      must_run({"btrfs", "subvolume", "snapshot", "-r", host_mount->path(), copy});
    } else {
      must_run({"cp", "--reflink=always", store, copy});
    }
  }

  /// Removing the padding would not do, because a snapshot holds that too.
  void enlarge_the_host() const {
    std::filesystem::resize_file(scratch.path("image"), 640 * kMiB);
    must_run({"losetup", "--set-capacity", host_device->path()});
    must_run(type == "xfs" ? Arguments{"xfs_growfs", host_mount->path()}
                           : Arguments{"btrfs", "filesystem", "resize", "max", host_mount->path()});
  }
};

TEST_P(SharedHostTest, AServedStoreKeepsItsWayOut) {
  share_the_blocks();
  let_a_neighbour_fill_the_host();
  ASSERT_NO_FATAL_FAILURE(fill());
  expect_nothing_lost();
  connect().trim(0, kMiB);
  commit();
  command("drop", {"disk@1"});
  command("create", {"other", "--size", "1M"});
  command("remove", {"other"});
  enlarge_the_host();
  expect_writing_to_resume();
}

TEST_P(SharedHostTest, AStoreOpensOnAFullHostAndWritesWhenThereIsRoom) {
  server().kill();
  share_the_blocks();
  let_a_neighbour_fill_the_host();
  server().start();
  expect_nothing_lost();
  EXPECT_EQ(connect().try_write(0, noise(kStepBytes, 3)), ENOSPC);
  enlarge_the_host();
  expect_writing_to_resume();
}

INSTANTIATE_TEST_SUITE_P(, SharedHostTest, ::testing::Values(kXfs, kBtrfs, kBtrfsCopyOnWrite),
                         ::testing::PrintToStringParamName());

using BtrfsTest = HostTest;

TEST_P(BtrfsTest, NewStoresAndMirrorsAreNotCopiedOnWrite) {
  make_room();
  write_file(host_mount->path("used"), "something");
  make_sparse_file(host_mount->path("blank"), 64 * kMiB);
  varve_ok({"format", host_mount->path("used"), "--size", "64M", "--force", "--mirror",
            host_mount->path("mirror")});
  varve_ok({"format", host_mount->path("blank")});
  for (const char* name : {"store", "used", "mirror", "blank"}) {
    EXPECT_NE(must_run({"lsattr", "-l", host_mount->path(name)}).find("No_COW"), std::string::npos)
        << name;
  }
}

INSTANTIATE_TEST_SUITE_P(, BtrfsTest, ::testing::Values(kBtrfs),
                         ::testing::PrintToStringParamName());

}  // namespace
}  // namespace varve::test
