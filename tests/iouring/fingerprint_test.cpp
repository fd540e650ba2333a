#include "iouring/fingerprint.h"

#include <fcntl.h>
#include <gtest/gtest.h>

#include <filesystem>

#include "tests/support/loop_device.h"
#include "tests/support/process.h"
#include "tests/support/scratch_dir.h"

namespace varve::test {
namespace {

class FingerprintTest : public ::testing::Test {
 protected:
  static Fingerprint of_file(const std::string& path) {
    return fingerprint_of(test::Descriptor(::open(path.c_str(), O_PATH | O_CLOEXEC), path).get());
  }

  [[nodiscard]] Fingerprint of_mapped_device(const std::string& uuid) const {
    std::filesystem::create_directory(scratch.path("dm"));
    write_file(scratch.path("dev"), "254:0\n");
    write_file(scratch.path("dm/uuid"), uuid + "\n");
    return fingerprint_of_disk(scratch.path());
  }

  ScratchDir scratch;
};

TEST_F(FingerprintTest, AFileOnBtrfsDiffersFromItsSnapshotButOutlastsANewUuid) {
  VARVE_NEED_LOOP_DEVICES();
  const std::string image = scratch.path("image");
  make_sparse_file(image, std::uint64_t{128} << 20U);
  must_run({"mkfs.btrfs", "-q", image});
  const LoopDevice device(image);
  Fingerprint before;
  {
    const Mount host(device.path(), scratch.path("host"));
    write_file(host.path("file"), "data");
    before = of_file(host.path("file"));
    must_run({"btrfs", "subvolume", "snapshot", host.path(), host.path("snapshot")});
    EXPECT_TRUE(of_file(host.path("snapshot/file")).differs_from(before));
  }
  must_run({"btrfstune", "-f", "-u", device.path()});
  const Mount host(device.path(), scratch.path("host"));
  EXPECT_EQ(of_file(host.path("file")), before);
}

TEST_F(FingerprintTest, AnEncryptedDiskIsTheSameUnderEveryNameThatItIsOpenedAs) {
  const std::string one = "CRYPT-LUKS2-0123456789abcdef0123456789abcdef-";
  const std::string other = "CRYPT-LUKS2-f123456789abcdef0123456789abcdef-";
  const Fingerprint print = of_mapped_device(one + "data");
  EXPECT_EQ(of_mapped_device(one + "luks-0123"), print);
  EXPECT_TRUE(of_mapped_device(other + "data").differs_from(print));
  EXPECT_TRUE(of_mapped_device("part1-" + one + "data").differs_from(print));
  EXPECT_EQ(of_mapped_device("CRYPT-PLAIN-a"), of_mapped_device("CRYPT-PLAIN-b"));
  EXPECT_TRUE(of_mapped_device("LVM-a").differs_from(of_mapped_device("LVM-b")));
}

}  // namespace
}  // namespace varve::test
