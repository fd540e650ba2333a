#include "nbd/tools/mount/file_system.h"

#include <fcntl.h>
#include <libmount.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <array>
#include <memory>

#include "nbd/tools/process/program.h"
#include "store/api/names.h"

namespace varve {
namespace {

using MountContext = std::unique_ptr<libmnt_context, void (*)(libmnt_context*)>;

MountContext context_for(const std::string& folder) {
  MountContext context(::mnt_new_context(), ::mnt_free_context);
  VARVE_ASSERT(context != nullptr);
  ::mnt_context_set_target(context.get(), folder.c_str());
  ::mnt_context_set_optsmode(context.get(), MNT_OMODE_IGNORE | MNT_OMODE_NOTAB);
  return context;
}

Result<> outcome_of(const MountContext& context, int result, std::string_view action,
                    const std::string& folder) {
  std::array<char, 512> cause{};
  ::mnt_context_get_excode(context.get(), result, cause.data(), cause.size());
  // Failing to write the table of user options does not undo what the kernel has done.
  if (::mnt_context_get_status(context.get()) == 1 &&
      ::mnt_context_get_helper_status(context.get()) == 0)
    return {};
  const bool is_busy = ::mnt_context_get_syscall_errno(context.get()) == EBUSY;
  return fail(is_busy ? Errc::busy : Errc::io, "cannot {} {}: {}", action, quote_path(folder),
              cause.data());
}

void discard_all(const std::string& path) {
  const Descriptor device(::open(path.c_str(), O_WRONLY | O_CLOEXEC));
  std::array<std::uint64_t, 2> range{};
  if (::ioctl(device.get(), BLKGETSIZE64, &range[1]) != 0) return;
  ::fsync(device.get());
  ::ioctl(device.get(), BLKDISCARD, range.data());
}

}  // namespace

Result<> check_file_system_type(std::string_view type) {
  constexpr std::size_t kLongest = 32;
  if (!type.empty() && type.size() <= kLongest &&
      type.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789") == type.npos) {
    return {};
  }
  return fail(Errc::invalid, "{} is not a type of file system, such as ext4, xfs or btrfs",
              quote(type));
}

Result<> make_file_system(const std::string& type, const std::string& path,
                          const Descriptor& device) {
  std::vector<std::string> command{"mkfs." + type};
  // The store compresses and checks blocks of 4 KiB, and must read one to write a part of it.
  if (type.starts_with("ext")) command.insert(command.end(), {"-q", "-b", "4096"});
  if (type == "xfs") command.insert(command.end(), {"-q", "-s", "size=4096"});
  if (type == "btrfs") command.emplace_back("-q");
  command.push_back(path);
  // With the descriptor, the device stays the same one even if this process is killed.
  const Result<> made = run_to_end(std::move(command), device);
  if (made) return {};
  discard_all(path);
  return fail(made.error().code, "cannot make the file system: {}", made.error().message);
}

Result<Descriptor> open_mount_point(const MountEntry& mount) {
  Descriptor folder(::open(mount.folder.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!folder) return system_failure(errno, "open", mount.folder);
  if (source_of_mount_holding(folder.get()) == mount.source) return folder;
  return fail(Errc::busy, "the file system on {} is hidden by another mount, or has just gone",
              quote_path(mount.folder));
}

Result<> sync_file_system(const Descriptor& mount_point, const std::string& folder) {
  if (::syncfs(mount_point.get()) == 0) return {};
  return fail(Errc::io, "{}, so recent changes to its files are lost; {}",
              system_failure(errno, "write out", folder).value().message, kFullStoreHint);
}

Result<> grow_file_system(const MountEntry& mount) {
  const Result<Descriptor> held = open_mount_point(mount);
  if (!held) return failure_of(held);
  if (mount.type.starts_with("ext")) return run_to_end({"resize2fs", mount.source});
  if (mount.type == "xfs") return run_to_end({"xfs_growfs", "-d", mount.folder});
  if (mount.type == "btrfs")
    return run_to_end({"btrfs", "filesystem", "resize", "max", mount.folder});
  return fail(Errc::unsupported, "Varve can grow only ext4, XFS and btrfs, not {}", mount.type);
}

bool has_mount_option(const std::string& options, const char* name) {
  return ::mnt_optstr_get_option(options.c_str(), name, nullptr, nullptr) == 0;
}

Result<> mount_file_system(const MountEntry& mount) {
  const MountContext context = context_for(mount.folder);
  ::mnt_context_disable_canonicalize(context.get(), 1);
  ::mnt_context_set_source(context.get(), mount.source.c_str());
  ::mnt_context_set_fstype(context.get(), mount.type.c_str());
  ::mnt_context_set_options(context.get(), mount.options.c_str());
  return outcome_of(context, ::mnt_context_mount(context.get()), "mount on", mount.folder);
}

Result<> unmount_file_system(const std::string& folder, bool is_lazy) {
  const MountContext context = context_for(folder);
  ::mnt_context_disable_helpers(context.get(), 1);
  ::mnt_context_enable_lazy(context.get(), is_lazy ? 1 : 0);
  return outcome_of(context, ::mnt_context_umount(context.get()), "unmount", folder);
}

}  // namespace varve
