// Block devices and mounts of a test's own files. Both go away even if the test crashes.
#pragma once

#include <gtest/gtest.h>

#include <cstdint>
#include <optional>
#include <string>

#include "tests/support/descriptor.h"

namespace varve::test {

[[nodiscard]] bool can_use_loop_devices();

#define VARVE_NEED_LOOP_DEVICES() \
  if (!::varve::test::can_use_loop_devices()) GTEST_SKIP() << "loop devices and mounts need root"

class LoopDevice {
 public:
  /// The device is read-only if the file can only be read.
  explicit LoopDevice(const std::string& file, std::uint32_t sector_bytes = 512);

  [[nodiscard]] const std::string& path() const { return path_; }

 private:
  std::string path_;
  std::optional<Descriptor> device_;
};

/// From now on, what this thread and the programs that it starts mount is seen only by them, and
/// goes away with the last of them.
void enter_private_mount_namespace();

/// A mount in the calling thread's private namespace.
class Mount {
 public:
  /// Makes the folder if it is missing. The options are those of mount(8).
  Mount(const std::string& device, std::string folder, const std::string& options = "defaults");
  Mount(const Mount&) = delete;
  Mount& operator=(const Mount&) = delete;
  ~Mount();

  [[nodiscard]] const std::string& path() const { return folder_; }
  [[nodiscard]] std::string path(const std::string& name) const { return folder_ + "/" + name; }

 private:
  std::string folder_;
};

}  // namespace varve::test
