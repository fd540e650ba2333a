#include "tests/support/loop_device.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/loop.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>

#include <filesystem>

#include "tests/support/process.h"

namespace varve::test {
namespace {

constexpr const char* kLoopControl = "/dev/loop-control";

}  // namespace

void enter_private_mount_namespace() {
  static thread_local bool entered = false;
  if (entered) return;
  checked(::unshare(CLONE_NEWNS), "unshare");
  checked(::mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr), "making mounts private");
  entered = true;
}

bool can_use_loop_devices() { return ::geteuid() == 0 && ::access(kLoopControl, W_OK) == 0; }

LoopDevice::LoopDevice(const std::string& file, std::uint32_t sector_bytes) {
  int opened = ::open(file.c_str(), O_RDWR | O_CLOEXEC);
  if (opened < 0) opened = ::open(file.c_str(), O_RDONLY | O_CLOEXEC);
  const Descriptor backing(opened, file);
  const Descriptor control(::open(kLoopControl, O_RDWR | O_CLOEXEC), kLoopControl);
  const loop_config config{.fd = static_cast<std::uint32_t>(backing.get()),
                           .block_size = sector_bytes,
                           .info = {.lo_flags = LO_FLAGS_AUTOCLEAR}};
  // Another test can take the free device first, and then this one asks for the next.
  const bool configured = eventually([&] {
    const int number = checked(::ioctl(control.get(), LOOP_CTL_GET_FREE), "finding a loop device");
    path_ = fmt::format("/dev/loop{}", number);
    device_.emplace(::open(path_.c_str(), O_RDWR | O_CLOEXEC), path_);
    if (::ioctl(device_->get(), LOOP_CONFIGURE, &config) == 0) return true;
    if (errno != EBUSY) checked(-1, "LOOP_CONFIGURE");
    return false;
  });
  if (!configured) throw std::runtime_error("no loop device became free");
}

Mount::Mount(const std::string& device, std::string folder, const std::string& options)
    : folder_(std::move(folder)) {
  enter_private_mount_namespace();
  std::filesystem::create_directories(folder_);
  must_run({"mount", "-o", options, device, folder_});
}

Mount::~Mount() {
  if (::umount(folder_.c_str()) != 0) ::umount2(folder_.c_str(), MNT_DETACH);
}

}  // namespace varve::test
