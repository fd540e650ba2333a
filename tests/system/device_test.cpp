// Stores on raw devices, and sizes far beyond this machine's disk.

#include <cerrno>
#include <filesystem>

#include "tests/support/site.h"
#include "tests/system/system_test.h"

namespace varve::test {
namespace {

class RawDeviceTest : public SystemTest, public ::testing::WithParamInterface<std::uint32_t> {
 protected:
  void SetUp() override {
    VARVE_NEED_LOOP_DEVICES();
    make_sparse_file(scratch.path("device"), kDeviceBytes);
    host_device = std::make_unique<LoopDevice>(scratch.path("device"), GetParam());
    store = host_device->path();
  }

  static constexpr std::uint64_t kDeviceBytes = 96 * kMiB;
};

TEST_P(RawDeviceTest, KeepsUnalignedWritesAndSnapshotsAcrossAKill) {
  serve(0, 16 * kMiB);
  EXPECT_EQ(store_figure("size_bytes"), kDeviceBytes);
  const std::string data = compressible(5 * kMiB + 3, 1);
  connect().write(511, data);
  const std::string snapshot = commit();

  // More than the device holds, so that its segments are used again.
  fio("--rw=randwrite --bsrange=512-64k --iodepth=16 --refill_buffers --loops=8");
  const std::string job = "--rw=randwrite --bsrange=512-16k --iodepth=16 --verify=crc32c ";
  fio(job + "--end_fsync=1");
  kill_and_restart();
  fio(job + "--verify_only");
  EXPECT_TRUE(same_bytes(connect(snapshot).read(0, 512 + data.size()), zeroes(511) + data + '\0'));
  command("check");
}

TEST_P(RawDeviceTest, AMountedDeviceIsNeverFormatted) {
  must_run({"mkfs.ext4", "-q", "-b", "4096", store});
  const Mount mount(store, scratch.path("mount"));
  write_file(mount.path("file"), "precious");
  const Outcome outcome = run_varve({"format", store, "--force"});
  EXPECT_EQ(outcome.status, 1) << outcome;
  EXPECT_NE(outcome.err.find("mounted"), std::string::npos) << outcome;
  EXPECT_EQ(must_run({"blkid", "-p", "-o", "value", "-s", "TYPE", store}), "ext4\n");
}

TEST_P(RawDeviceTest, FormatAndFreedSegmentsAreDiscarded) {
  const std::string backing = scratch.path("device");
  must_run({"dd", "if=/dev/urandom", "of=" + store, "bs=1M", "seek=40", "count=16", "conv=fsync"});
  ASSERT_GE(allocated_bytes(backing), 16 * kMiB);
  serve(0, 64 * kMiB);
  EXPECT_LT(allocated_bytes(backing), 4 * kMiB);

  NbdClient client = connect();
  client.write(0, noise(48 * kMiB, 1));
  client.flush();
  ASSERT_GE(allocated_bytes(backing), 48 * kMiB);
  client.trim(kMiB, 47 * kMiB);
  EXPECT_TRUE(eventually([&] { return allocated_bytes(backing) < 16 * kMiB; }));
  EXPECT_TRUE(same_bytes(client.read(0, kMiB), noise(48 * kMiB, 1).substr(0, kMiB)));
  command("check");
}

INSTANTIATE_TEST_SUITE_P(, RawDeviceTest, ::testing::Values(512, 4096),
                         ::testing::PrintToStringParamName());

/// A disk with sectors of 16 KiB, onto which a store has been copied.
class LargeSectorTest : public SystemTest {
 protected:
  void SetUp() override {
    VARVE_NEED_LOOP_DEVICES();
    serve(320 * kMiB, kMiB);
    connect().write(0, "precious");
    server().stop();
    must_run({"cp", "--sparse=always", store, backing});
    try {
      host_device = std::make_unique<LoopDevice>(backing, 16 * kKiB);
    } catch (const std::exception& refusal) {
      GTEST_SKIP() << "this kernel has no such sectors: " << refusal.what();
    }
    // The page cache keeps the block size that the device had when it was first opened.
    must_run({"blockdev", "--setbsz", "16384", host_device->path()});
  }

  const std::string backing = scratch.path("device");
};

TEST_F(LargeSectorTest, IsReadButNeverWritten) {
  const std::string& device = host_device->path();
  const auto modified = std::filesystem::last_write_time(backing);
  for (const Arguments& writer :
       {Arguments{"format", device, "--force"}, Arguments{"commit", device, "disk"},
        Arguments{"mirror", "attach", store, device, "--force"}}) {
    EXPECT_TRUE(is_refusal(run_varve(writer), "sectors of 16384 bytes"));
  }
  varve_ok({"export", device, "disk", scratch.path("saved")});
  EXPECT_EQ(read_file(scratch.path("saved")).substr(0, 8), "precious");
  ServerProcess reader(device, scratch.path("reader"));
  EXPECT_EQ(NbdClient(reader.uri("disk")).read(0, 8), "precious");
  EXPECT_EQ(NbdClient(reader.uri("disk")).try_write(0, "x"), EPERM);
  reader.stop();
  EXPECT_TRUE(std::filesystem::last_write_time(backing) == modified);
}

TEST_F(LargeSectorTest, TakesNoStoreInAFileEither) {
  must_run({"mkfs.xfs", "-qf", "-b", "size=16k", "-s", "size=16k", host_device->path()});
  const Mount host(host_device->path(), scratch.path("host"));
  EXPECT_TRUE(is_refusal(run_varve({"format", host.path("store"), "--size", "64M"}),
                         "is on a disk with sectors of 16384 bytes"));
  EXPECT_FALSE(file_exists(host.path("store")));
}

using ScaleTest = SystemTest;

TEST_F(ScaleTest, APebibyteVolumeOfOddSizeWorksFromEndToEnd) {
  constexpr std::uint64_t kVolumeBytes = kPiB + 12345;
  constexpr std::uint64_t kLength = 70'001;
  const std::vector<std::uint64_t> offsets{0, 4 * kGiB - 100, 2 * kTiB - 100, 16 * kTiB - 100,
                                           kVolumeBytes - kLength};
  serve(64 * kMiB, kVolumeBytes);
  {
    NbdClient client = connect();
    EXPECT_EQ(client.size(), kVolumeBytes);
    for (const std::uint64_t at : offsets) client.write(at, noise(kLength, at));
    EXPECT_EQ(client.try_write(kVolumeBytes - 1, "ab"), ENOSPC);
    commit();
    for (const std::uint64_t at : offsets) client.zero(at, kLength);
  }
  stop_and_restart();
  for (const std::uint64_t at : offsets) {
    EXPECT_TRUE(same_bytes(connect("disk@1").read(at, kLength), noise(kLength, at))) << at;
    EXPECT_TRUE(same_bytes(connect().read(at, kLength), zeroes(kLength))) << at;
  }
  command("check");
}

TEST_F(ScaleTest, AHugeSparseStoreTakesLittleOfItsHost) {
  serve(15 * kTiB, kPiB);  // ext4 allows no file of 16 TiB.
  const std::string data = noise(8 * kMiB, 1);
  connect().write(kPiB / 2, data);
  const std::string snapshot = commit();
  kill_and_restart();
  EXPECT_TRUE(same_bytes(connect(snapshot).read(kPiB / 2, data.size()), data));
  EXPECT_GT(store_figure("free_bytes"), 13 * kTiB);
  EXPECT_LT(allocated_bytes(store), kGiB);
}

}  // namespace
}  // namespace varve::test
