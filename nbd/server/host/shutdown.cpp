#include "nbd/server/host/shutdown.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <systemd/sd-bus.h>
#include <systemd/sd-login.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <memory>
#include <set>
#include <thread>
#include <vector>

#include "iouring/descriptor.h"
#include "iouring/small_file.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/mount_table.h"
#include "nbd/server/host/retry_timer.h"

namespace varve {
namespace {

/// A file system that is busy is tried again for this long after the other units have stopped, and
/// at least until kLeastTimeInAll has passed: its user may be in our own session.
constexpr std::chrono::seconds kLeastTimeToUnmount{10};
constexpr std::chrono::seconds kLeastTimeInAll{70};

enum class ShutdownProgress : std::uint8_t {
  none,             ///< The system is not shutting down, or systemd cannot be asked.
  others_stopping,  ///< Some unit that has no process of this program is still stopping.
  waiting_for_us,   ///< Everything that can stop before the processes of this program has stopped.
};

struct SystemdJob {
  std::string unit;
  std::string type;
  std::string state;
};

using Bus = std::unique_ptr<sd_bus, sd_bus* (*)(sd_bus*)>;

/// Root talks to systemd directly, because the bus daemon may have stopped.
Bus connect_to_systemd() {
  constexpr std::uint64_t kCallMicroseconds = 10'000'000;
  sd_bus* opened = nullptr;
  const bool is_root = ::geteuid() == 0;
  const int result = is_root ? sd_bus_new(&opened) : sd_bus_open_system(&opened);
  Bus bus(opened, sd_bus_close_unref);
  if (result < 0 || sd_bus_set_method_call_timeout(opened, kCallMicroseconds) < 0 ||
      (is_root && (sd_bus_set_address(opened, "unix:path=/run/systemd/private") < 0 ||
                   sd_bus_start(opened) < 0))) {
    bus.reset();
  }
  return bus;
}

std::vector<SystemdJob> list_jobs() {
  const Bus bus = connect_to_systemd();
  sd_bus_message* reply = nullptr;
  if (!bus ||
      sd_bus_call_method(bus.get(), "org.freedesktop.systemd1", "/org/freedesktop/systemd1",
                         "org.freedesktop.systemd1.Manager", "ListJobs", nullptr, &reply, "") < 0) {
    return {};
  }
  std::vector<SystemdJob> jobs;
  const char* unit = nullptr;
  const char* type = nullptr;
  const char* state = nullptr;
  sd_bus_message_enter_container(reply, SD_BUS_TYPE_ARRAY, "(usssoo)");
  while (sd_bus_message_read(reply, "(usssoo)", nullptr, &unit, &type, &state, nullptr, nullptr) >
         0) {
    jobs.push_back({unit, type, state});
  }
  sd_bus_message_unref(reply);
  return jobs;
}

/// Any of these may be waiting as we are, so waiting for them could never end.
std::set<std::string> units_that_run_this_program() {
  const std::string program = first_line_of("/proc/self/comm");
  std::set<std::string> units;
  std::error_code error;
  for (const auto& process : std::filesystem::directory_iterator("/proc", error)) {
    const pid_t pid = whole_number<pid_t>(process.path().filename().string()).value_or(0);
    char* unit = nullptr;
    if (pid > 0 && program_of(pid) == program && sd_pid_get_unit(pid, &unit) >= 0) {
      units.insert(std::unique_ptr<char, void (*)(void*)>(unit, std::free).get());
    }
  }
  return units;
}

/// Asks systemd whether the system is shutting down, and how far that has come.
ShutdownProgress shutdown_progress() {
  // `systemctl poweroff --force` stops no unit, and goes straight to signalling every process.
  if (program_of(1).starts_with("systemd-shut")) return ShutdownProgress::waiting_for_us;
  const std::vector<SystemdJob> jobs = list_jobs();
  if (std::ranges::none_of(jobs, [](const SystemdJob& job) {
        return job.unit == "shutdown.target" && job.type == "start";
      })) {
    return ShutdownProgress::none;
  }
  const std::set<std::string> ours = units_that_run_this_program();
  const bool has_others = std::ranges::any_of(jobs, [&](const SystemdJob& job) {
    return job.type == "stop" && job.state == "running" && !ours.contains(job.unit);
  });
  return has_others ? ShutdownProgress::others_stopping : ShutdownProgress::waiting_for_us;
}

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
    return ::access(fmt::format("/sys/block/{}/backend", device).c_str(), F_OK) == 0 ||
           !fuse_file_of(device).empty();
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
  constexpr int kQuietPolls = 3;
  for (int quiet = 0; quiet < kQuietPolls && retry.elapsed() < limit;) {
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
