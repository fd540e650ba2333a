// `varve attach` across an upgrade, with the kernel's client in a guest. The steps are in
// upgrade.sh.

#include <filesystem>

#include "tests/compat/release.h"
#include "tests/support/scratch_dir.h"
#include "tests/support/sizes.h"
#include "tests/support/varve_program.h"

namespace varve::test {
namespace {

using ReleasedAttachTest = ReleaseTest;

TEST_P(ReleasedAttachTest, DevicesOfEitherProgramOutlastAnUpgradeOfTheServer) {
  const std::string kernel = source_path(".cache/guest-kernel");
  if (!file_exists(kernel)) GTEST_SKIP() << "no guest kernel; run scripts/fetch-test-tools";
  const ScratchDir scratch;
  const std::string disk = scratch.path("disk");
  make_sparse_file(disk, 256 * kMiB);
  // The guest gets all that is in this folder.
  const std::string root = disk + ".root";
  std::filesystem::create_directories(root + "/released");
  must_run({"strip", "-o", root + "/released/varve", released});
  std::filesystem::copy(source_path("tests/compat/upgrade.sh"), root);
  const std::string console = must_run(
      {source_path("tests/system/guest/boot"), kernel, varve_program(), disk, "512", "upgrade.sh"},
      std::chrono::minutes(5));
  EXPECT_NE(console.find("GUEST PASSED"), std::string::npos) << console;
}

FOR_EACH_RELEASE(ReleasedAttachTest);

}  // namespace
}  // namespace varve::test
