// The fixture of the tests that drive the varve program with real clients: one store with one
// volume, "disk", and its server.
#pragma once

#include <gtest/gtest.h>

#include <cstdint>
#include <memory>
#include <string>

#include "tests/support/loop_device.h"
#include "tests/support/nbd_client.h"
#include "tests/support/patterns.h"
#include "tests/support/scratch_dir.h"
#include "tests/support/server_process.h"
#include "tests/support/sizes.h"
#include "tests/support/varve_program.h"

namespace varve::test {

/// For the steps that move gigabytes or boot a guest. CTest's limit is the one that counts.
inline constexpr std::chrono::seconds kLongStep{1200};

class SystemTest : public ::testing::Test {
 protected:
  /// Formats the store, creates the volume and starts the server. A store size of zero means the
  /// whole device.
  void serve(std::uint64_t store_bytes, std::uint64_t volume_bytes, const Arguments& options = {});

  [[nodiscard]] ServerProcess& server() const { return *server_; }
  [[nodiscard]] std::string uri(const std::string& name = "disk") const {
    return server_->uri(name);
  }
  [[nodiscard]] NbdClient connect(const std::string& name = "disk") const {
    return NbdClient(uri(name));
  }
  void kill_and_restart() const;
  void stop_and_restart() const;

  /// Runs `varve COMMAND STORE ARGUMENTS...`, which must succeed.
  void command(const std::string& name, const Arguments& arguments = {}) const;
  /// Commits the volume and returns the name of the snapshot's export.
  // NOLINTNEXTLINE(modernize-use-nodiscard): most callers only want the commit.
  std::string commit(const Arguments& options = {}) const;
  /// A field of `varve stat STORE`.
  [[nodiscard]] std::uint64_t store_figure(const std::string& field) const;
  /// Runs one fio job on the volume, with flags separated by spaces. It must succeed.
  void fio(const std::string& flags) const;

  ScratchDir scratch;
  /// What the store lies on, if anything. These outlive the server.
  std::unique_ptr<LoopDevice> host_device;
  std::unique_ptr<Mount> host_mount;
  /// May be changed before serve().
  std::string store = scratch.path("store");

 private:
  std::unique_ptr<ServerProcess> server_;
};

}  // namespace varve::test
