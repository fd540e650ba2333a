#include "nbd/server/host/shutdown.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <thread>
#include <vector>

#include "iouring/descriptor.h"
#include "nbd/server/host/mount_table.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/server/host/shutdown_progress.h"

namespace varve {
namespace {

/// A file system that is busy is tried again for this long after the other units have stopped, and
/// at least until kLeastTimeInAll has passed: its user may be in our own session.
constexpr std::chrono::seconds kLeastTimeToUnmount{10};
constexpr std::chrono::seconds kLeastTimeInAll{70};

bool is_same_file_system(const std::string& one, const std::string& other) {
  struct stat first{};
  struct stat second{};
  return ::stat(one.c_str(), &first) == 0 && ::stat(other.c_str(), &second) == 0 &&
         first.st_dev == second.st_dev;
}

bool is_to_be_unmounted(const MountEntry& mount, const ShutdownPlan& plan) {
  const auto is_meant = [&](const std::string& device) {
    return plan.device.empty() || device == plan.device;
  };
  const auto holds = [&](const std::string& path) {
    return is_same_file_system(mount.folder, path);
  };
  return std::ranges::any_of(nbd_devices_beneath(mount.source), is_meant) && !holds("/") &&
         !holds("/usr") && !holds("/var") && !holds(plan.store);
}

/// With whatever is mounted inside them, and the latest first.
std::vector<MountEntry> mounts_to_undo(const ShutdownPlan& plan) {
  std::vector<MountEntry> chosen;
  for (const MountEntry& mount : system_mounts()) {
    const auto contains = [&](const MountEntry& outer) {
      return is_within(mount.folder, outer.folder);
    };
    if (std::ranges::any_of(chosen, contains) || is_to_be_unmounted(mount, plan)) {
      chosen.push_back(mount);
    }
  }
  std::ranges::reverse(chosen);
  return chosen;
}

/// `varve attach` gives its devices a name, which nbd-client does not.
bool is_on_attached_device(const MountEntry& mount) {
  return std::ranges::any_of(nbd_devices_beneath(mount.source), [](const std::string& device) {
    return ::access(fmt::format("/sys/block/{}/backend", device).c_str(), F_OK) == 0;
  });
}

/// An unmount in the namespace of a sandboxed unit would not reach the system.
bool enter_system_mount_namespace() {
  std::error_code error;
  if (std::filesystem::equivalent("/proc/1/ns/mnt", "/proc/thread-self/ns/mnt", error)) return true;
  const Descriptor system(::open("/proc/1/ns/mnt", O_RDONLY | O_CLOEXEC));
  return system && ::unshare(CLONE_FS) == 0 && ::setns(system.get(), CLONE_NEWNS) == 0;
}

/// They may use a volume directly, or a file system on one without keeping a file open there.
void await_other_units(const RetryTimer& retry, std::chrono::seconds limit) {
  // No job is running between the end of one and the start of the next.
  constexpr int kQuietLooks = 3;
  for (int quiet = 0; quiet < kQuietLooks && retry.elapsed() < limit;) {
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    quiet = shutdown_progress() == ShutdownProgress::others_stopping ? 0 : quiet + 1;
  }
}

/// True when there is nothing more to wait for.
bool try_to_unmount(const ShutdownPlan& plan, bool may_unmount) {
  // A file system leaves the table before its last writes. So that no server stops in between, the
  // processes of this program take turns, by a lock on a folder that they all see.
  const Descriptor turn(::open("/run", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (::flock(turn.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) return false;
  const std::vector<MountEntry> mounts = mounts_to_undo(plan);
  if (!may_unmount) return std::ranges::none_of(mounts, is_on_attached_device);
  for (const MountEntry& mount : mounts) ::umount2(mount.folder.c_str(), UMOUNT_NOFOLLOW);
  return mounts_to_undo(plan).empty();
}

/// The next best thing to an unmount: a read-only file system is clean, and a synced one whole.
Result<> make_clean(const MountEntry& mount, bool may_unmount) {
  if (nbd_devices_beneath(mount.source).empty()) return {};
  const char* folder = mount.folder.c_str();
  if (may_unmount && ::mount(nullptr, folder, nullptr, MS_REMOUNT | MS_RDONLY, nullptr) == 0) {
    return {};
  }
  ::syncfs(Descriptor(::open(folder, O_RDONLY | O_CLOEXEC | O_NONBLOCK)).get());
  return fail(Errc::busy, "{} stays mounted although the system is shutting down: {}",
              quote_path(mount.folder), may_unmount ? "it is in use" : "only root may unmount it");
}

}  // namespace

Result<> unmount_for_shutdown(const ShutdownPlan& plan) {
  if (shutdown_progress() == ShutdownProgress::none) return {};
  const bool may_unmount = ::geteuid() == 0 && enter_system_mount_namespace();
  const RetryTimer retry;
  await_other_units(retry, plan.wait_for_others);
  const std::chrono::seconds limit =
      std::max(kLeastTimeInAll,
               std::chrono::ceil<std::chrono::seconds>(retry.elapsed()) + kLeastTimeToUnmount);
  while (!try_to_unmount(plan, may_unmount) && retry.wait(limit)) {
  }
  Result<> outcome;
  for (const MountEntry& mount : mounts_to_undo(plan)) {
    if (Result<> clean = make_clean(mount, may_unmount); !clean) outcome = std::move(clean);
  }
  return outcome;
}

}  // namespace varve
