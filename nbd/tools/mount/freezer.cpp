#include "nbd/tools/mount/freezer.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <memory>

#include "iouring/privileges.h"
#include "iouring/stop_signal.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/mount/file_system.h"
#include "nbd/tools/process/background.h"
#include "nbd/tools/process/program.h"

namespace varve {
namespace {

constexpr std::chrono::seconds kLongestFreeze{30};
/// Another commit may have the file system frozen.
constexpr std::chrono::seconds kWaitForOtherFreeze{5};

/// Shared with the guardian.
struct FreezeState {
  /// So many of the file systems may be frozen by us. It rises before a freeze, and falls after
  /// a thaw.
  std::atomic<std::size_t> frozen = 0;
  std::atomic<bool> has_expired = false;
};

Result<std::vector<Descriptor>> open_folders(const std::vector<MountEntry>& mounts) {
  std::vector<Descriptor> folders;
  for (const MountEntry& mount : mounts) {
    Result<Descriptor> folder = open_mount_point(mount);
    if (!folder) return failure_of(folder);
    folders.push_back(std::move(*folder));
  }
  return folders;
}

void thaw_first(std::size_t count, const std::vector<Descriptor>& folders) {
  while (count > 0) ::ioctl(folders[--count].get(), FITHAW, 0);
}

Result<pid_t> start_guardian(const std::vector<MountEntry>& mounts, FreezeState& state) {
  const pid_t starter = ::getpid();
  const auto guard = [&](const OnStarted& on_started) -> Result<> {
    ::prctl(PR_SET_NAME, "fs-thaw");  // So that `pkill -9 varve` leaves it to do its job.
    ignore_stray_signals();
    const sigset_t stops = stop_signals();
    ::pthread_sigmask(SIG_BLOCK, &stops, nullptr);
    protect_from_oom_killer();
    follow_starter(starter);
    const Result<std::vector<Descriptor>> folders = open_folders(mounts);
    if (!folders) return failure_of(folders);
    on_started(std::to_string(::getpid()));
    for (bool is_over = false; !is_over;) {
      is_over = await_let_go(kLongestFreeze);
      state.has_expired = true;
      thaw_first(state.frozen, *folders);
    }
    return {};
  };
  return start_in_background(guard).map(
      [](const std::string& pid) { return whole_number<pid_t>(pid).value_or(0); });
}

/// A freeze does not tell if files could not be written, so a sync follows to ask.
Result<> freeze_next(const Descriptor& folder, const MountEntry& mount, FreezeState& state) {
  for (const RetryTimer retry;;) {
    ++state.frozen;
    if (::ioctl(folder.get(), FIFREEZE, 0) == 0) return sync_file_system(folder, mount.folder);
    const int error_number = errno;
    --state.frozen;
    if (error_number != EBUSY) return system_failure(error_number, "freeze", mount.folder);
    if (!retry.wait(kWaitForOtherFreeze)) {
      return fail(Errc::busy, "something else has frozen {}; commit without --freeze, or thaw it",
                  quote_path(mount.folder));
    }
  }
}

}  // namespace

Result<bool> while_frozen(const std::vector<MountEntry>& mounts,
                          const std::function<void()>& action) {
  if (mounts.empty()) {
    action();
    return true;
  }
  if (!may_administer_devices()) {
    return fail(Errc::not_permitted, "only root may freeze {}; run this with 'sudo'",
                quote_path(mounts.front().folder));
  }
  const Result<std::vector<Descriptor>> folders = open_folders(mounts);
  if (!folders) return failure_of(folders);
  // Programs can go on writing during this, which leaves little for the freeze to write.
  for (std::size_t i = 0; i < mounts.size(); ++i) {
    VARVE_TRY(sync_file_system((*folders)[i], mounts[i].folder));
  }

  void* const page = ::mmap(nullptr, sizeof(FreezeState), PROT_READ | PROT_WRITE,
                            MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (page == MAP_FAILED) return system_failure(errno, "share memory");
  const std::unique_ptr<FreezeState, void (*)(FreezeState*)> state(
      new (page) FreezeState, [](FreezeState* shared) { ::munmap(shared, sizeof *shared); });
  const Result<pid_t> started = start_guardian(mounts, *state);
  if (!started) return failure_of(started);
  const ProcessHandle guardian(*started);

  Result<> frozen;
  for (std::size_t i = 0; frozen && i < mounts.size(); ++i) {
    frozen = freeze_next((*folders)[i], mounts[i], *state);
  }
  if (frozen) action();
  const bool has_held = !state->has_expired;
  thaw_first(state->frozen, *folders);
  state->frozen = 0;
  // Its open folders would keep the file systems from being unmounted.
  guardian.signal(kLetGoSignal);
  std::ignore = guardian.await_end(kLongestFreeze);
  return frozen.map([&] { return has_held; });
}

}  // namespace varve
