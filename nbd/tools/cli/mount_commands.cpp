// `varve mount`, `unmount` and `plugin`.

#include <fmt/format.h>

#include <algorithm>

#include "nbd/protocol/wire/text.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/device_store.h"
#include "nbd/tools/mount/file_system.h"
#include "nbd/tools/mount/mount.h"
#include "nbd/tools/plugin/plugin_server.h"

namespace varve {
namespace {

struct MountArguments {
  static constexpr std::string_view kCommand = "mount";
  ExportName name;
  std::string folder;
  CheckedText<check_file_system_type, true> mkfs;
  std::vector<std::string> options;
  bool force = false;
};

struct UnmountArguments {
  static constexpr std::string_view kCommand = "unmount";
  std::string folder;
  bool is_lazy = false;
};

struct UnmountReport {
  std::string folder;
  std::string device;
  VARVE_FIELDS(folder, device)
};

struct PluginArguments {
  static constexpr std::string_view kCommand = "plugin";
  std::optional<std::string> socket;
  std::optional<AbsolutePath> state;
};

struct PluginReport {
  std::string store;
  std::string socket;
  VARVE_FIELDS(store, socket)
};

Result<> check_mount_arguments(const MountArguments& arguments, const std::string& options) {
  if (arguments.name.kind == ExportName::Kind::staging) return {};
  if (arguments.name.kind == ExportName::Kind::future) {
    return fail(Errc::invalid, "a future epoch cannot be mounted; name a volume or a snapshot");
  }
  if (arguments.mkfs.empty() && !has_mount_option(options, "rw")) return {};
  return fail(Errc::invalid, "a snapshot is read-only; 'varve clone' makes a volume of it");
}

Result<> run_mount(Invocation& invocation, const MountArguments& arguments) {
  const std::string options = fmt::format("{}", fmt::join(arguments.options, ","));
  const Result<> valid = check_mount_arguments(arguments, options);
  if (!valid) return invocation.fail_with(ExitStatus::wrong_usage, valid.error());
  const Result<std::string> store = store_for_device(invocation);
  VARVE_TRY(store);
  const Result<MountReport> mounted =
      mount_export({*store, to_string(arguments.name), arguments.folder, arguments.mkfs, options,
                    arguments.force},
                   say_event);
  VARVE_TRY(mounted);
  return invocation.print(*mounted,
                          fmt::format("Mounted {} on {} ({}{}{}).\n", mounted->export_name,
                                      printable(mounted->folder), mounted->formatted ? "new " : "",
                                      mounted->type, mounted->read_only ? ", read-only" : ""));
}

Result<> run_unmount(Invocation& invocation, const UnmountArguments& arguments) {
  const Result<MountEntry> mount = unmount_export(arguments.folder, arguments.is_lazy, say_event);
  VARVE_TRY(mount);
  return invocation.print(UnmountReport{mount->folder, mount->source},
                          fmt::format("Unmounted {}.\n", printable(mount->folder)));
}

/// `--commit-every` may be written commit-every, commit_every or commitevery.
bool names_setting(std::string option, const Setting& setting) {
  std::string flag(setting.flag);
  std::erase(flag, '-');
  std::erase_if(option, [](char letter) { return letter == '-' || letter == '_'; });
  return setting.scope != Setting::Scope::store && option == flag;
}

Result<> parse_volume_option(const std::string& name, const std::string& text,
                             VolumeOptions& options) {
  if (name == "size") return parse_value(text, options.size_bytes);
  if (name == "from") return parse_value(text, options.from);
  if (name == "fs") return check_file_system_type(options.file_system = text);
  for (const Setting* setting : kSettings) {
    if (names_setting(name, *setting)) return parse_setting(*setting, text, options.settings);
  }
  return fail(Errc::invalid,
              "there is no such option; use size, fs, from, or a volume's setting of 'varve set'");
}

Result<> run_plugin(Invocation& invocation, const PluginArguments& arguments) {
  const Result<std::string> store = store_for_device(invocation);
  VARVE_TRY(store);
  const PluginReport ready{*store, arguments.socket.value_or("/run/docker/plugins/varve.sock")};
  // By the instance's name, each mount waits for the service instead of taking its store.
  const DriverPlan plan{
      .store = *store,
      .store_for_mount = invocation.instance.empty() ? *store : invocation.instance,
      .state = arguments.state ? std::string(*arguments.state) : "/var/lib/varve-plugin",
      .parse_option = parse_volume_option,
      .report = say_event};
  return serve_plugin(plan, ready.socket, [&] {
    say(fmt::format("ready: volume plugin for {} on {}", quote_path(ready.store), ready.socket));
    std::ignore = invocation.print(ready, "");
  });
}

}  // namespace

// clang-format off
std::vector<CommandSpec> mount_commands() {
  return {
    CommandOf<MountArguments>{
      .summary = "Mount the file system of a volume, or of a snapshot",
      .parameters = {
        {"EXPORT", &MountArguments::name, "A volume such as disk, or a snapshot such as disk@7"},
        {"DIR", &MountArguments::folder, "The mount point; a missing one is made for the time of the mount"},
        {"--mkfs TYPE", &MountArguments::mkfs, "If the volume holds no data at all, first make a file system such as ext4"},
        {"-o OPTIONS", &MountArguments::options, "Options for the file system, as for mount(8); may be repeated"},
        {"--force", &MountArguments::force, "Mount it although another client has the volume open"}},
      .details = "This needs root. If no server has the store, one is started. A snapshot is read-only, and can be\n"
                 "mounted beside its volume.",
      .examples = {"store.varve disk /mnt/disk --mkfs ext4", "store.varve disk@nightly /mnt/old"},
      .run = run_mount},
    CommandOf<UnmountArguments>{
      .need = Need::none,
      .summary = "Undo 'varve mount'",
      .parameters = {
        {"DIR", &UnmountArguments::folder, "The mount point"},
        {"--lazy", &UnmountArguments::is_lazy, "Take it out of sight now, and finish when its last user has gone"}},
      .details = "The device goes too, and so does a server that was started for it and has no other client.",
      .examples = {"/mnt/disk"},
      .run = run_unmount},
    CommandOf<PluginArguments>{
      .summary = "Serve the store's volumes to Docker and Podman, as the volume driver 'varve'",
      .parameters = {
        {"--socket PATH", &PluginArguments::socket, "Where to listen (default: /run/docker/plugins/varve.sock)"},
        {"--state DIR", &PluginArguments::state, "For its records and mount points (default: /var/lib/varve-plugin)"}},
      .details = "This needs root. Volumes stay mounted when it stops. Their options are size, fs, from, and the\n"
                 "settings of 'varve set' without the leading dashes.",
      .examples = {"store.varve"},
      .run = run_plugin},
  };
}
// clang-format on

}  // namespace varve
