#include "nbd/tools/mount/mount.h"

#include <fcntl.h>
#include <unistd.h>

#include <filesystem>

#include "iouring/privileges.h"
#include "nbd/server/host/contents.h"
#include "nbd/tools/attach/device_label.h"
#include "nbd/tools/attach/export_watch.h"
#include "nbd/tools/mount/btrfs_identity.h"
#include "nbd/tools/mount/file_system.h"
#include "nbd/tools/mount/keeper.h"
#include "nbd/tools/process/background.h"

namespace varve {
namespace {

/// A keeper may have to wait for its server to write the last data.
constexpr std::chrono::seconds kTimeToCleanUp{90};

/// With these, umount(8) finds its helper, and systemd unmounts before it stops the server. It
/// would otherwise take the mount for a local one, which must come before every service.
constexpr std::string_view kOwnMountOptions = "helper=varve,_netdev";

/// As the table of mounts has it. This does not look into the folder, whose file system may be
/// broken or, with an automount, waiting for us.
std::string table_name_of(const std::string& folder) {
  constexpr int kMostLinks = 40;
  std::error_code error;
  std::filesystem::path path = std::filesystem::absolute(folder, error);
  for (int links = 0; links < kMostLinks; ++links) {
    while (!path.has_filename() && path.has_relative_path()) path = path.parent_path();
    const std::filesystem::path parent = std::filesystem::canonical(path.parent_path(), error);
    if (error) break;
    path = (parent / path.filename()).lexically_normal();
    std::array<char, PATH_MAX> target{};
    if (path.has_filename() && ::readlink(path.c_str(), target.data(), target.size() - 1) < 0)
      break;
    if (target.front() != '\0') path = parent / target.data();
    if (path == path.root_path()) break;
  }
  return path;
}

std::optional<MountEntry> top_mount_at(const std::string& folder) {
  std::optional<MountEntry> top;
  for (const MountEntry& mount : own_mounts()) {
    if (mount.folder == folder) top = mount;
  }
  return top && top->type == "autofs" ? std::nullopt : top;
}

DeviceLabel label_of(const MountEntry& mount) {
  constexpr std::string_view kDevices = "/dev/";
  return mount.source.starts_with(kDevices) ? DeviceLabel::of(mount.source.substr(kDevices.size()))
                                            : DeviceLabel();
}

Result<> check_may_mount() {
  if (may_administer_devices()) return {};
  return fail(Errc::not_permitted, "only root may mount or unmount; run this with 'sudo'");
}

/// Puts a file system on the device of a keeper.
class Mounter {
 public:
  Mounter(const MountPlan& plan, const KeptDevice& kept, const EventSink& report)
      : plan_(plan), kept_(kept), report_(report) {}

  Result<MountReport> run() {
    const Descriptor device(::open(kept_.path().c_str(), O_RDONLY | O_CLOEXEC));
    if (!device) return system_failure(errno, "open", kept_.path());
    if (DeviceLabel::of(kept_.device).connector != static_cast<pid_t>(kept_.pid)) {
      return fail(Errc::closed, "{} was disconnected before it could be mounted", kept_.path());
    }
    Result<Contents> contents = find_contents(kept_.path());
    VARVE_TRY(contents);
    const bool formats = kept_.is_blank && !kept_.is_read_only && contents->description.empty();
    if (formats) {
      VARVE_TRY(make_file_system(plan_.mkfs, kept_.path(), device));
      contents = find_contents(kept_.path());
      VARVE_TRY(contents);
    }
    VARVE_TRY(check_contents(*contents));
    const std::string& type = contents->file_system;
    if (type == "btrfs") VARVE_TRY(prepare_btrfs(contents->uuid));
    const Result<> mounted =
        mount_file_system({kept_.path(), plan_.folder, type, options_for(type)});
    if (!mounted) {
      return fail(mounted.error().code, "{}; 'dmesg' may say more, and {}", mounted.error().message,
                  kFullStoreHint);
    }
    return MountReport{kept_.export_name, plan_.folder, kept_.path(), type,
                       is_read_only(),    formats};
  }

 private:
  [[nodiscard]] bool is_read_only() const {
    return kept_.is_snapshot || kept_.is_read_only || has_mount_option(plan_.options, "ro");
  }

  [[nodiscard]] Result<> check_contents(const Contents& contents) const {
    const std::string name = quote(kept_.export_name);
    if (!contents.file_system.empty()) {
      if (!plan_.mkfs.empty() && plan_.mkfs != contents.file_system) {
        report_(Severity::warning,
                fmt::format("{} keeps the {} that it holds", name, contents.file_system));
      }
      // The other devices are live ones, and replaying a journal would change them.
      const Result<bool> has_others = contents.file_system == "btrfs"
                                          ? btrfs_has_other_devices(kept_.path())
                                          : contents.has_external_journal;
      VARVE_TRY(has_others);
      if (!*has_others || !(kept_.is_snapshot || kept_.is_clone)) return {};
      return fail(Errc::unsupported,
                  "the file system of {} spans several devices; use 'varve attach'", name);
    }
    if (!contents.description.empty()) {
      return fail(Errc::invalid, "{} holds {}; 'varve attach' makes it a device", name,
                  contents.description);
    }
    if (kept_.is_snapshot || kept_.is_read_only) {
      return fail(Errc::invalid, "{} holds no file system, and is read-only", name);
    }
    if (plan_.mkfs.empty()) {
      return fail(Errc::invalid, "{} holds no file system; add --mkfs ext4 if it is a new volume",
                  name);
    }
    return fail(Errc::exists,
                "{} holds data, but no file system, and --mkfs formats only a blank volume", name);
  }

  [[nodiscard]] Result<> prepare_btrfs(const std::string& uuid) const {
    if (kernel_tells_btrfs_copies_apart()) return {};
    if (kept_.is_snapshot && kept_.is_clone) return give_btrfs_new_uuid(kept_.path());
    if (::access(("/sys/fs/btrfs/" + uuid).c_str(), F_OK) != 0) return {};
    if (!kept_.is_clone || kept_.is_read_only) {
      return fail(Errc::busy,
                  "a copy of this btrfs is mounted, and before Linux 6.7 only a clone can join "
                  "that; unmount the copy first");
    }
    report_(Severity::warning, "the btrfs gets a new UUID, because its original is mounted");
    return give_btrfs_new_uuid(kept_.path());
  }

  /// Of two options that contradict each other, the later one counts.
  [[nodiscard]] std::string options_for(const std::string& type) const {
    const bool is_known = type == "ext4" || type == "xfs" || type == "btrfs";
    std::string options(kOwnMountOptions);
    if (is_known && !is_read_only()) options += ",discard";
    if (type == "xfs") options += ",nouuid";
    if (!plan_.options.empty()) options += ',' + plan_.options;
    if (is_read_only()) options += ",ro";
    if (!kept_.is_read_only || !(is_known || type == "ext3")) return options;
    return options + (type == "btrfs" ? ",rescue=nologreplay" : ",norecovery");
  }

  const MountPlan& plan_;
  const KeptDevice& kept_;
  const EventSink& report_;
};

Result<> check_is_mount_of(const MountPlan& plan, const MountEntry& mount) {
  const std::string folder = quote_path(plan.folder);
  const DeviceLabel label = label_of(mount);
  if (label.is_for_mount() && !is_running_varve(label.connector)) {
    return fail(Errc::closed, "the mount on {} has lost its server; unmount it, and mount it again",
                folder);
  }
  const Result<ExportWatch> watch = ExportWatch::open(plan.store, plan.name);
  if (watch && label.has(mount_tag(watch->state().continuity))) return {};
  return fail(Errc::busy,
              "something else is mounted on {} already; unmount that, or choose another folder",
              folder);
}

Result<MountReport> take_existing_mount(const MountPlan& plan, MountEntry mount) {
  const bool is_remount = has_mount_option(plan.options, "remount");
  // `hce` or a label may have moved on since.
  if (!is_remount || !label_of(mount).is_for_mount()) VARVE_TRY(check_is_mount_of(plan, mount));
  if (is_remount) {
    if (plan.name.find('@') != std::string::npos && !has_mount_option(plan.options, "ro")) {
      return fail(Errc::not_permitted, "a snapshot stays read-only; mount a clone of it instead");
    }
    mount.options = fmt::format("{},{}", kOwnMountOptions, plan.options);
    VARVE_TRY(mount_file_system(mount));
  }
  const bool is_read_only = has_mount_option(mount.options, "ro");
  if (!is_remount && has_mount_option(plan.options, is_read_only ? "rw" : "ro")) {
    return fail(Errc::busy, "{} is mounted {} already; add '-o remount' to change that",
                quote_path(plan.folder), is_read_only ? "read-only" : "writable");
  }
  return MountReport{plan.name, plan.folder, mount.source, mount.type, is_read_only};
}

/// A bind mount, or a container, may still have the file system.
bool is_still_mounted(const MountEntry& mount, const DeviceLabel& label) {
  const Descriptor alone(::open(mount.source.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  return !alone && errno == EBUSY && label_of(mount) == label;
}

void await_keeper(const ProcessHandle& keeper, const MountEntry& mount, const DeviceLabel& label,
                  const EventSink& report) {
  if (keeper.await_end(std::chrono::seconds(1))) return;
  if (is_still_mounted(mount, label)) {
    report(Severity::warning,
           "the file system is still mounted elsewhere, and keeps its device until that ends");
  } else if (!keeper.await_end(kTimeToCleanUp)) {
    report(Severity::warning, fmt::format("another program still has {} open", mount.source));
  }
}

}  // namespace

Result<MountReport> mount_export(MountPlan plan, const EventSink& report) {
  VARVE_TRY(check_may_mount());
  plan.folder = table_name_of(plan.folder);
  if (const std::optional<MountEntry> mount = top_mount_at(plan.folder)) {
    return take_existing_mount(plan, *mount);
  }
  if (has_mount_option(plan.options, "remount")) {
    return fail(Errc::not_found, "nothing is mounted on {}", quote_path(plan.folder));
  }
  const bool is_new_folder = ::access(plan.folder.c_str(), F_OK) != 0;
  const Result<KeptDevice> kept = start_keeper(
      {plan.store, plan.name, is_new_folder ? plan.folder : "", !plan.mkfs.empty(), plan.force});
  if (!kept) return failure_of(kept);
  const ProcessHandle keeper(static_cast<pid_t>(kept->pid));
  Result<MountReport> mounted = Mounter(plan, *kept, report).run();
  keeper.signal(kLetGoSignal);
  if (!mounted) {
    std::ignore = keeper.await_end(kTimeToCleanUp);
    return mounted;
  }
  for (const std::string& note : kept->notes) report(Severity::warning, note);
  if (kept->is_read_only && !kept->is_snapshot) {
    report(Severity::warning, "the volume takes no writes, so its journal is not replayed");
  }
  return mounted;
}

std::optional<MountEntry> varve_mount_at(const std::string& folder) {
  const std::optional<MountEntry> mount = top_mount_at(table_name_of(folder));
  return mount && label_of(*mount).is_for_mount() ? mount : std::nullopt;
}

Result<MountEntry> unmount_export(const std::string& folder, bool is_lazy,
                                  const EventSink& report) {
  VARVE_TRY(check_may_mount());
  const std::optional<MountEntry> mount = top_mount_at(table_name_of(folder));
  if (!mount) return fail(Errc::not_found, "nothing is mounted on {}", quote_path(folder));
  const DeviceLabel label = label_of(*mount);
  if (!label.is_for_mount()) {
    return fail(Errc::invalid, "'varve mount' did not mount {}; use 'umount'", quote_path(folder));
  }
  const ProcessHandle keeper(label.connector);
  // An unmount does not tell if files could not be written.
  Result<> synced;
  if (const Result<Descriptor> folder_file = is_lazy ? Descriptor() : open_mount_point(*mount);
      folder_file && *folder_file) {
    synced = sync_file_system(*folder_file, mount->folder);
  }
  const Result<> unmounted = unmount_file_system(mount->folder, is_lazy);
  if (!unmounted && !synced) return failure_of(synced);
  if (!unmounted && unmounted.error().code == Errc::busy) {
    return fail(Errc::busy, "{0} is in use; 'fuser -vm {0}' shows by whom",
                quote_path(mount->folder));
  }
  VARVE_TRY(unmounted);
  if (!is_lazy) await_keeper(keeper, *mount, label, report);
  if (synced) return *mount;
  return fail(Errc::io, "{}; it is unmounted all the same", synced.error().message);
}

}  // namespace varve
