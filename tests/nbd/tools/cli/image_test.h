// The fixture of the tests of `varve import` and `varve export`.
#pragma once

#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {

/// With holes of both kinds once it is written, and an odd length.
inline std::string sample_image() {
  return compressible(kMiB + 4096, 1) + zeroes(3 * kMiB) + noise(100'001, 2);
}

/// Runs a shell command in which `varve` is our program, and $store and $dir are set.
inline Outcome in_shell(const std::string& store, const ScratchDir& scratch,
                        const std::string& command) {
  return run({"bash", "-o", "pipefail", "-c",
              R"(PATH="${0%/*}:$PATH" store=$1; cd "$2"; )" + command, varve_program(), store,
              scratch.path()});
}

class ImageTest : public ProgramTest {
 protected:
  void SetUp() override {
    make_store();
    write_file(image, data);
  }

  [[nodiscard]] Outcome shell(const std::string& command) const {
    return in_shell(store, scratch, command);
  }
  [[nodiscard]] std::string exported(const std::string& name) const {
    return text("export", {name, "-"});
  }

  std::string data = sample_image().substr(0, (4 * kMiB) + (64 * kKiB));
  std::string image = scratch.path("image");
};

}  // namespace varve::test
