// The fixture of the tests of `varve mount`. They use nbdfuse, which takes no device of the host's,
// in a mount namespace of their own. The kernel's client is tested in the guest.
#pragma once

#include <filesystem>
#include <nlohmann/json.hpp>

#include "tests/system/system_test.h"

namespace varve::test {

class MountTest : public SystemTest {
 protected:
  void SetUp() override {
    VARVE_NEED_LOOP_DEVICES();
    enter_private_mount_namespace();
    ::setenv("VARVE_NBD_CLIENT", "nbdfuse", 1);  // NOLINT(concurrency-mt-unsafe)
  }

  /// The process behind a mount keeps its namespace alive, so nothing would go by itself.
  void TearDown() override {
    if (!IsSkipped())
      std::ignore = run({"bash", "-c", kUnmountAll, scratch.path(), varve_program()});
  }

  void make_store() const {
    command("format", {"--size", "1G"});
    command("create", {"disk", "--size", "512M"});
  }

  [[nodiscard]] static bool is_mounted(const std::string& folder) {
    return read_file("/proc/thread-self/mounts").find(' ' + folder + ' ') != std::string::npos;
  }

  [[nodiscard]] std::size_t volume_count() const {
    return varve_json({"list", store}).at("volumes").size();
  }

  [[nodiscard]] static ::testing::AssertionResult says(const std::string& text,
                                                       const std::string& words) {
    if (text.find(words) != std::string::npos) return ::testing::AssertionSuccess();
    return ::testing::AssertionFailure() << "no '" << words << "' in: " << text;
  }

 private:
  static constexpr const char* kUnmountAll = R"(findmnt -ln -o TARGET | grep -F "$0" | tac |
    while read -r folder; do
      fsfreeze --unfreeze "$folder"
      "$1" unmount "$folder" || umount --lazy "$folder"
    done)";
};

}  // namespace varve::test
