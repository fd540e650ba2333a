#include "iouring/file_device.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <atomic>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <thread>

#include "tests/iouring/ring_fixture.h"
#include "tests/support/loop_device.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace varve::test {
namespace {

std::uint64_t cache_flushes(const LoopDevice& loop) {
  constexpr int kFlushField = 16;
  std::ifstream stat("/sys/block" / std::filesystem::path(loop.path()).filename() / "stat");
  std::uint64_t value = 0;
  for (int field = 0; field < kFlushField; ++field) stat >> value;
  return value;
}

Buffer aligned_copy(std::string_view data) {
  Buffer buffer(data.size());
  std::memcpy(buffer.data(), data.data(), data.size());
  return buffer;
}

class FileDeviceTest : public RingFixture {
 protected:
  FileDeviceTest() { make_sparse_file(path, 16 * kMiB); }

  Result<std::unique_ptr<FileDevice>> open(const std::string& target, FileOptions options = {}) {
    return FileDevice::open(*ring, target, options);
  }

  Result<std::size_t> write(Device& device, std::uint64_t offset, std::string_view data) {
    const Buffer buffer = aligned_copy(data);
    return ring->run(device.write(offset, buffer.bytes()));
  }

  std::string read(Device& device, std::uint64_t offset, std::size_t length) {
    const Buffer buffer(length);
    const std::size_t moved = must(ring->run(device.read(offset, buffer.bytes())));
    return {reinterpret_cast<const char*>(buffer.data()), moved};
  }

  void expect_round_trip(Device& device) {
    const std::string data = noise(kMiB, 1);
    EXPECT_EQ(must(write(device, 4096, data)), data.size());
    must(ring->run(device.sync()));
    EXPECT_TRUE(same_bytes(read(device, 4096, kMiB), data));
    const std::size_t sector = device.read_alignment();
    EXPECT_TRUE(same_bytes(read(device, 4096 + sector, sector), data.substr(sector, sector)));
    EXPECT_EQ(read(device, device.size(), 4096), "");
  }

  const std::string path = dir.path("file");
};

TEST_F(FileDeviceTest, DirectFileReadsBackWhatWasWritten) {
  const auto device = must(open(path));
  EXPECT_EQ(device->size(), 16 * kMiB);
  EXPECT_TRUE(device->is_thin());
  EXPECT_EQ(device->is_direct(), (fcntl(device->descriptor(), F_GETFL) & O_DIRECT) != 0);
  expect_round_trip(*device);
}

TEST_F(FileDeviceTest, BufferedFileReadsAtAnyAlignment) {
  const auto device = must(open(path, {.direct = false}));
  EXPECT_FALSE(device->is_direct());
  EXPECT_EQ(device->read_alignment(), 1U);
  expect_round_trip(*device);
}

TEST_F(FileDeviceTest, FallsBackWhereTheFileSystemLacksDirectIo) {
  VARVE_NEED_LOOP_DEVICES();
  // ext4 has no direct I/O while it journals data.
  must_run({"mkfs.ext4", "-q", path});
  const LoopDevice loop(path);
  const Mount host(loop.path(), dir.path("mount"), "data=journal");
  const auto device = must(open(host.path("file"), {.create = true}));
  EXPECT_FALSE(device->is_direct());
  must(ring->run(device->grow(16 * kMiB)));
  EXPECT_TRUE(ring->run(device->reserve(0, kMiB)));
  EXPECT_TRUE(ring->run(device->discard(0, kMiB)));
  expect_round_trip(*device);
}

TEST_F(FileDeviceTest, RawDevicesWorkWithEitherSectorSize) {
  VARVE_NEED_LOOP_DEVICES();
  for (const std::uint32_t sector_bytes : {512U, 4096U}) {
    const LoopDevice loop(path, sector_bytes);
    const auto device = must(open(loop.path()));
    EXPECT_TRUE(device->is_block_device() && device->is_direct() && !device->is_thin());
    EXPECT_EQ(device->read_alignment(), sector_bytes);
    EXPECT_EQ(device->size(), 16 * kMiB);
    expect_round_trip(*device);
    must(ring->run(device->discard(0, 16 * kMiB)));
    EXPECT_LT(allocated_bytes(path), kMiB);
    EXPECT_TRUE(fails_with(ring->run(device->grow(32 * kMiB)), Errc::no_space, "enlarge"));
    EXPECT_TRUE(fails_with(open(loop.path()), Errc::busy));
  }
}

TEST_F(FileDeviceTest, WriteThroughReachesTheDiskAndFlushesItsCache) {
  VARVE_NEED_LOOP_DEVICES();
  const std::string data = noise(4096, 5);
  const Buffer buffer = aligned_copy(data);
  const auto expect_durable = [&](const LoopDevice& loop, const std::string& target) {
    for (const bool direct : {true, false}) {
      const auto device = must(open(target, {.direct = direct, .create = true}));
      must(ring->run(device->grow(kMiB)));
      for (int turn = 0; turn < 2; ++turn) {  // To fresh space, and to written space.
        must(ring->run(device->sync()));
        const std::uint64_t before = cache_flushes(loop);
        EXPECT_EQ(must(ring->run(device->write_through(4096, buffer.bytes()))), data.size());
        EXPECT_GT(cache_flushes(loop), before) << target << (direct ? ", direct" : ", buffered");
      }
      EXPECT_TRUE(same_bytes(read(*device, 4096, 4096), data));
    }
  };
  for (const std::string type : {"raw", "ext4", "xfs", "btrfs"}) {
    make_sparse_file(dir.path(type), 320 * kMiB);
    if (type != "raw") must_run({"mkfs." + type, "-q", dir.path(type)});
    const LoopDevice loop(dir.path(type));
    if (type == "raw") {
      expect_durable(loop, loop.path());
    } else {
      const Mount host(loop.path(), dir.path(type + "-mount"));
      expect_durable(loop, host.path("file"));
    }
  }
}

TEST_F(FileDeviceTest, MountedDeviceIsRefusedAndFullHostIsNoSpace) {
  VARVE_NEED_LOOP_DEVICES();
  must_run({"mkfs.ext4", "-q", path});
  const LoopDevice loop(path);
  const Mount host(loop.path(), dir.path("mount"));
  EXPECT_TRUE(fails_with(open(loop.path()), Errc::busy, "mounted"));

  const auto device = must(open(host.path("file"), {.create = true}));
  must(ring->run(device->grow(kGiB)));
  EXPECT_TRUE(fails_with(ring->run(device->reserve(0, 64 * kMiB)), Errc::no_space));
  Result<std::size_t> written;
  for (std::uint64_t offset = 64 * kMiB; written; offset += kMiB) {
    written = write(*device, offset, noise(kMiB, offset));
  }
  EXPECT_TRUE(fails_with(written, Errc::no_space));
}

TEST_F(FileDeviceTest, ReserveTakesHostSpaceAndDiscardGivesItBack) {
  const auto device = must(open(path));
  const std::string data = noise(4096, 2);
  must(write(*device, 0, data));
  must(ring->run(device->reserve(0, 8 * kMiB)));
  EXPECT_GE(allocated_bytes(path), 8 * kMiB);
  must(ring->run(device->discard(4096, 16 * kMiB - 4096)));
  EXPECT_LT(allocated_bytes(path), kMiB);
  EXPECT_TRUE(same_bytes(read(*device, 0, 4096), data));
  EXPECT_EQ(read_file(path).size(), 16 * kMiB);
}

TEST_F(FileDeviceTest, GrowNeverShrinks) {
  const auto device = must(open(path));
  must(ring->run(device->grow(kGiB)));
  must(ring->run(device->grow(kMiB)));
  EXPECT_EQ(device->size(), kGiB);
  EXPECT_TRUE(fails_with(ring->run(device->grow(~std::uint64_t{0})), Errc::no_space));
}

TEST_F(FileDeviceTest, AWritePastTheFileSizeLimitDoesNotCountAsAFullHost) {
  const auto device = must(open(path, {.direct = false}));
  rlimit before{};
  getrlimit(RLIMIT_FSIZE, &before);
  const rlimit limit{20 * kMiB + 100, before.rlim_max};
  setrlimit(RLIMIT_FSIZE, &limit);
  EXPECT_TRUE(fails_with(ring->run(device->grow(kGiB)), Errc::no_space));
  EXPECT_TRUE(fails_with(write(*device, 20 * kMiB, noise(4096, 3)), Errc::unsupported));
  setrlimit(RLIMIT_FSIZE, &before);
}

TEST_F(FileDeviceTest, WorksWhenNoThreadCanBeStarted) {
  if (::geteuid() != 0) GTEST_SKIP() << "becoming another user needs root";
  utsname system{};
  ::uname(&system);
  if (::strverscmp(system.release, "6.12") < 0) GTEST_SKIP() << "this kernel waits for a thread";
  const auto work_alone = [&] {
    ring = must(Ring::create());
    const auto device = must(open(path));
    const rlimit one{1, 1};
    // The limit does not bind root.
    if (::setrlimit(RLIMIT_NPROC, &one) != 0 || ::setuid(65534) != 0) ::_exit(2);
    must(ring->run(device->sync()));
    must(ring->run(device->reserve(0, kMiB)));
    const Buffer buffer = aligned_copy(noise(4096, 6));
    must(ring->run(device->write_through(0, buffer.bytes())));
    expect_round_trip(*device);
    ::_exit(HasFailure() ? 1 : 0);
  };
  EXPECT_EXIT(work_alone(), ::testing::ExitedWithCode(0), "");
}

TEST_F(FileDeviceTest, CreatesOnlyWhenAskedAndOnlyWhatIsMissing) {
  const std::string fresh = dir.path("fresh");
  EXPECT_TRUE(fails_with(open(fresh), Errc::not_found, fresh));
  EXPECT_TRUE(must(open(fresh, {.create = true}))->was_created());
  EXPECT_TRUE(fails_with(open(dir.path("no/folder"), {.create = true}), Errc::not_found));

  const auto old = must(open(path, {.create = true}));
  EXPECT_FALSE(old->was_created());
  EXPECT_EQ(old->size(), 16 * kMiB);
}

TEST_F(FileDeviceTest, RefusesWhatIsNeitherFileNorBlockDevice) {
  ASSERT_EQ(mkfifo(dir.path("fi\nfo").c_str(), 0600), 0);
  EXPECT_TRUE(fails_with(open(dir.path("fi\nfo")), Errc::invalid, "fi\\x0afo"));
  EXPECT_TRUE(fails_with(open(dir.path()), Errc::invalid, "directory"));
  EXPECT_TRUE(fails_with(open(""), Errc::invalid, "empty"));
}

TEST_F(FileDeviceTest, WriterExcludesEveryoneAndReadersOnlyWriters) {
  auto writer = must(open(path));
  EXPECT_TRUE(fails_with(open(path), Errc::busy, "in use"));
  EXPECT_TRUE(fails_with(open(path, {.read_only = true}), Errc::busy));
  writer.reset();

  const auto reader = must(open(path, {.read_only = true}));
  EXPECT_TRUE(open(path, {.read_only = true}));
  EXPECT_TRUE(fails_with(open(path), Errc::busy));
  EXPECT_FALSE(write(*reader, 0, noise(4096, 4)));
}

TEST_F(FileDeviceTest, WaitsForTheLastWritesOfADeadProcess) {
  // A request in flight keeps its descriptor, and so that descriptor's lock, alive.
  must(open(path));
  const Descriptor in_flight(::open(path.c_str(), O_RDWR | O_CLOEXEC), "open");
  ASSERT_EQ(flock(in_flight.get(), LOCK_EX), 0);
  std::atomic<bool> landed = false;
  const std::jthread kernel([&] {
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    landed = true;
    flock(in_flight.get(), LOCK_UN);
  });
  EXPECT_TRUE(open(path));
  EXPECT_TRUE(landed);
}

}  // namespace
}  // namespace varve::test
