#include "nbd/tools/attach/detach.h"

#include <fcntl.h>
#include <unistd.h>

#include <csignal>

#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/attach/device_monitor.h"

namespace varve {
namespace {

/// Nobody can mount the device while the result is open.
Result<Descriptor> hold_alone(const std::string& path) {
  Descriptor file(::open(path.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  if (file) return file;
  if (errno != EBUSY) return system_failure(errno, "open", path);
  return fail(Errc::busy, "{0} is mounted or in use; unmount it first ('lsblk {0}' shows where)",
              path);
}

}  // namespace

Result<> detach_device(NbdDevice device, bool force) {
  Result<KernelNbd> kernel = KernelNbd::open();
  if (!kernel) return failure_of(kernel);
  const std::string owner = device.owner();
  const int monitor = device.connector();
  if (owner.empty() && monitor == 0) return {};
  if (!owner.starts_with(kOwnerPrefix)) {
    return fail(Errc::invalid, "'varve attach' did not connect {0}; try 'nbd-client -d {0}'",
                device.path());
  }

  Result<> synced;
  {
    const Result<Descriptor> file = force ? Descriptor() : hold_alone(device.path());
    if (!file) return failure_of(file);
    if (*file && ::fsync(file->get()) != 0) {
      synced = fail(Errc::io, "{} is detached, but its last writes may not have reached the store",
                    device.path());
    }
    VARVE_TRY(kernel->disconnect(device));
  }
  // So that whatever the caller does next finds the device free, and the export without a client.
  const auto lingers = [&] {
    return device.owner() == owner || (monitor > 0 && ::kill(monitor, 0) == 0);
  };
  for (const RetryTimer retry; lingers() && retry.wait(std::chrono::seconds(2));) {
    if (device.owner() == owner) std::ignore = kernel->disconnect(device);
  }
  return synced;
}

}  // namespace varve
