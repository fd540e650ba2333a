// The real program, serving a store with one volume, `disk`.
#pragma once

#include <gtest/gtest.h>

#include "iouring/buffer.h"
#include "tests/nbd/server/raw_client.h"
#include "tests/support/nbd_client.h"
#include "tests/support/patterns.h"
#include "tests/support/scratch_dir.h"
#include "tests/support/server_process.h"
#include "tests/support/varve_program.h"

namespace varve::test {

class ServedDisk : public ::testing::Test {
 protected:
  /// Past 4 GiB, and no multiple of a sector.
  static constexpr std::uint64_t kDiskBytes = 8 * kGiB + 100;

  void commit(const Arguments& options = {}) {
    varve_ok(Arguments{"commit", store, "disk"} + options);
  }

  ScratchDir dir;
  const std::string store = make_store(dir.path("store"));
  const std::string socket = dir.path("socket");
  ServerProcess server{store, socket};

 private:
  static std::string make_store(const std::string& path) {
    varve_ok({"format", path, "--size", "1G"});
    varve_ok({"create", path, "disk", "--size", std::to_string(kDiskBytes)});
    return path;
  }
};

}  // namespace varve::test
