// The kernel's NBD client, in an emulated guest that keeps its store on its raw disk. The steps are
// the scripts in guest/.

#include "tests/support/authority.h"
#include "tests/system/system_test.h"

namespace varve::test {
namespace {

class GuestTest : public SystemTest {
 protected:
  void SetUp() override {
    if (!file_exists(kernel_)) GTEST_SKIP() << "no guest kernel; run scripts/fetch-test-tools";
  }

  /// The script's first word is its name in guest/.
  void boot(int memory_mib, const std::string& script) const {
    make_sparse_file(store, kGiB);
    const std::string console =
        must_run({source_path("tests/system/guest/boot"), kernel_, varve_program(), store,
                  std::to_string(memory_mib), script},
                 kLongStep);
    ASSERT_NE(console.find("GUEST PASSED"), std::string::npos) << console;
  }

 private:
  std::string kernel_ = source_path(".cache/guest-kernel");
};

class GuestFileSystemTest : public GuestTest, public ::testing::WithParamInterface<const char*> {};

TEST_P(GuestFileSystemTest, ASnapshotMountsWithTheOldFilesAndIsClean) {
  ASSERT_NO_FATAL_FAILURE(boot(512, std::string("snapshot.sh ") + GetParam()));
  command("check");
}

TEST_P(GuestFileSystemTest, MountsBesideItsSnapshotsFreezesAndGrows) {
  ASSERT_NO_FATAL_FAILURE(boot(512, std::string("mount.sh ") + GetParam()));
  command("check");
}

INSTANTIATE_TEST_SUITE_P(, GuestFileSystemTest, ::testing::Values("ext4", "xfs", "btrfs"),
                         [](const auto& type) { return std::string(type.param); });

TEST_F(GuestTest, HeavyBufferedWritesWithLittleMemoryDoNotDeadlock) {
  ASSERT_NO_FATAL_FAILURE(boot(224, "pressure.sh"));
  command("check");
}

TEST_F(GuestTest, TheKernelClientWorksOverTls) {
  std::ignore = Authority(store + ".root/tls").add_client("guest");
  boot(512, "tls.sh");
}

TEST_F(GuestTest, AnAttachedFileSystemOutlastsARestartAndGrowsButNotACrash) {
  ASSERT_NO_FATAL_FAILURE(boot(512, "attach.sh"));
  command("check");
}

TEST_F(GuestTest, AnAttachedDeviceKeepsItsLatestWriteThroughAnOutage) { boot(512, "outage.sh"); }

TEST_F(GuestTest, TheRecipesWithDevicesWorkUnderTheServiceUnit) { boot(512, "service.sh"); }

TEST_F(GuestTest, PowerOffUnmountsTheVolumesOfTheUnitAndThenTheStore) {
  boot(512, "shutdown.sh unit");
}

TEST_F(GuestTest, PowerOffUnmountsTheVolumesOfServersThatWereStartedByHand) {
  boot(512, "shutdown.sh hand");
}

TEST_F(GuestTest, FstabMountsAtBootAndUnmountsAtPowerOff) { boot(512, "fstab.sh"); }

TEST_F(GuestTest, TheUnitWaitsForWhatIsLateAndNeverServesABlankStore) { boot(512, "late.sh"); }

TEST_F(GuestTest, TheDemoLinesWorkWithTheKernelClient) { boot(512, "demo.sh"); }

}  // namespace
}  // namespace varve::test
