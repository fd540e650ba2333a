#include "nbd/tools/plugin/volume_driver.h"

#include <unistd.h>

#include "nbd/protocol/control/send_messages.h"
#include "nbd/protocol/control/volume_messages.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/mount/mount.h"
#include "nbd/tools/process/program.h"

namespace varve {
namespace {

constexpr std::uint64_t kDefaultContainerVolumeBytes = 10 * kGiB;
constexpr const char* kOwnProgram = "/proc/self/exe";
constexpr std::chrono::seconds kLongestWaitForUnmount{3};
/// Podman counts its containers itself, and always gives this id. So a second request to mount only
/// repeats one that it gave up on. Docker gives an id again when it means a second use.
constexpr std::string_view kPodmanHolder =
    "2f73349cfc4630255319c6c8dfc1b46a8996ace9d14d8e07563b165915918ec2";

/// In a process of its own, because a mount forks, and must outlast the plugin.
Result<> run_own_command(std::vector<std::string> arguments) {
  constexpr std::string_view kPrefix = "varve: ";
  arguments.insert(arguments.begin(), kOwnProgram);
  return run_to_end(std::move(arguments)).map_error([&](Error error) {
    if (error.message.starts_with(kPrefix)) error.message.erase(0, kPrefix.size());
    return error;
  });
}

}  // namespace

VolumeDriver::VolumeDriver(DriverPlan plan, VolumeRecords records)
    : plan_(std::move(plan)), records_(std::move(records)) {
  // A power cut leaves them behind. The kernel refuses to remove one that is mounted.
  for (const std::string& name : names()) ::rmdir(records_.mount_point(name).c_str());
}

Result<VolumeOptions> VolumeDriver::parse(const Options& options) const {
  VolumeOptions parsed;
  for (const auto& [name, text] : options) {
    const Result<> taken = plan_.parse_option(name, text, parsed);
    if (!taken) return fail(Errc::invalid, "option {}: {}", quote(name), taken.error().message);
  }
  if (parsed.from && !parsed.file_system.empty()) {
    return fail(Errc::invalid, "option 'fs': a copy has the file system of its snapshot");
  }
  if (!parsed.from && parsed.file_system.empty()) parsed.file_system = "ext4";
  return parsed;
}

Result<std::uint64_t> VolumeDriver::lineage_of(const std::string& name) const {
  return Session(plan_.store, Need::inspect)
      .call(LineagesRequest{})
      .map([&](const LineagesReply& reply) {
        const auto found = std::ranges::find(reply.volumes, name, &NamedLineage::name);
        return found == reply.volumes.end() ? 0 : found->lineage.id;
      });
}

Result<> VolumeDriver::create(const std::string& name, const Options& options) {
  const Result<VolumeOptions> parsed = parse(options);
  VARVE_TRY(parsed);
  const Result<std::uint64_t> existing = lineage_of(name);
  VARVE_TRY(existing);
  if (*existing != 0) {
    const Result<VolumeRecord> known = records_.read(name);
    if (known && (options.empty() || options == known->options)) return {};
    if (options.empty()) return records_.write(name, {});
    return fail(Errc::exists,
                "the store has a volume {} already; give no options to use it as it is",
                quote(name));
  }
  VARVE_TRY(make_volume(name, *parsed));
  Result<> ready =
      set_up_volume(name, *parsed, {.file_system = parsed->file_system, .options = options});
  if (!ready && delete_volume(name)) std::ignore = records_.erase(name);
  return ready;
}

Result<> VolumeDriver::make_volume(const std::string& name, const VolumeOptions& options) const {
  Session session(plan_.store, Need::change);
  const Settings settings = options.settings.only(Setting::Scope::volume);
  const Result<VolumeInfo> made =
      options.from ? session.call(CloneRequest{
                         .snapshot = *options.from, .volume = name, .settings = settings})
                   : session.call(CreateRequest{
                         .volume = name,
                         .size_bytes = options.size_bytes.value_or(kDefaultContainerVolumeBytes),
                         .settings = settings});
  VARVE_TRY(made);
  if (made->size_bytes <= options.size_bytes.value_or(made->size_bytes)) return {};
  std::ignore = session.call(RemoveRequest{name});
  return fail(Errc::invalid,
              "option 'size': a copy cannot be smaller than the {} bytes of its snapshot",
              made->size_bytes);
}

Result<> VolumeDriver::set_up_volume(const std::string& name, const VolumeOptions& options,
                                     VolumeRecord record) {
  const Result<std::uint64_t> lineage = lineage_of(name);
  VARVE_TRY(lineage);
  record.own_lineage = *lineage;
  VARVE_TRY(records_.write(name, record));
  if (const Settings schedule = options.settings.only(Setting::Scope::shard);
      schedule != Settings()) {
    VARVE_TRY(Session(plan_.store, Need::change).call(SetRequest{name, schedule}));
  }
  if (options.from && !options.size_bytes) return {};
  VARVE_TRY(mount_volume(name, record));
  Result<> prepared;
  if (options.from) {
    prepared = run_own_command(
        {"resize", "--size", std::to_string(*options.size_bytes), "--", plan_.store, name});
  } else {
    // Databases refuse a folder that is not empty, and e2fsck makes this one when it needs it.
    ::rmdir((records_.mount_point(name) + "/lost+found").c_str());
  }
  VARVE_TRY(unmount_volume(name));
  return prepared;
}

Result<> VolumeDriver::remove(const std::string& name) {
  const Result<VolumeRecord> record = records_.read(name);
  VARVE_TRY(record);
  finish_unmount(name);
  if (is_mounted(name) && !record->holders.empty()) {
    return fail(Errc::busy, "{} is in use; if no container has it, run 'varve unmount {}'",
                quote(name), records_.mount_point(name));
  }
  VARVE_TRY(unmount_volume(name));
  if (record->own_lineage != 0) {
    const Result<std::uint64_t> lineage = lineage_of(name);
    VARVE_TRY(lineage);
    if (*lineage == record->own_lineage) VARVE_TRY(delete_volume(name));
  }
  return records_.erase(name);
}

Result<> VolumeDriver::delete_volume(const std::string& name) const {
  Session session(plan_.store, Need::change);
  const Result<RemoveReply> removed = session.call(RemoveRequest{name});
  if (removed) return {};
  // Force is needed for its snapshots, but would disconnect clients too.
  const Result<ListReply> listed = session.call(ListRequest{});
  VARVE_TRY(listed);
  for (const ListedVolume& entry : listed->volumes) {
    if (entry.volume.name != name || entry.volume.clients == 0) continue;
    return fail(Errc::busy, "{} is in use; 'varve stat' shows by whom", quote(name));
  }
  VARVE_TRY(session.call(RemoveRequest{name, /*force=*/true}));
  return {};
}

bool VolumeDriver::is_mounted(const std::string& name) const {
  return varve_mount_at(records_.mount_point(name)).has_value();
}

Result<> VolumeDriver::mount_volume(const std::string& name, const VolumeRecord& record) const {
  std::vector<std::string> command{"mount", "--", plan_.store_for_mount, name,
                                   records_.mount_point(name)};
  if (!record.file_system.empty())
    command.insert(command.begin() + 1, {"--mkfs", record.file_system});
  return run_own_command(std::move(command));
}

Result<> VolumeDriver::unmount_volume(const std::string& name) {
  return is_mounted(name) ? run_own_command({"unmount", "--", records_.mount_point(name)})
                          : Result<>();
}

Result<std::string> VolumeDriver::mount(const std::string& name, const std::string& holder) {
  Result<VolumeRecord> record = records_.read(name);
  VARVE_TRY(record);
  finish_unmount(name);
  if (!is_mounted(name)) {
    // First, so that a crash cannot leave old holders on a new mount.
    if (!std::exchange(record->holders, {}).empty()) VARVE_TRY(records_.write(name, *record));
    VARVE_TRY(mount_volume(name, *record));
  }
  if (holder == kPodmanHolder) std::erase(record->holders, holder);
  record->holders.push_back(holder);
  VARVE_TRY(records_.write(name, *record));
  return records_.mount_point(name);
}

Result<> VolumeDriver::unmount(const std::string& name, const std::string& holder) {
  Result<VolumeRecord> record = records_.read(name);
  VARVE_TRY(record);
  std::vector<std::string>& holders = record->holders;
  if (const auto found = std::ranges::find(holders, holder); found != holders.end()) {
    holders.erase(found);
    VARVE_TRY(records_.write(name, *record));
  }
  if (!holders.empty() || unmounts_.contains(name) || !is_mounted(name)) return {};
  Result<Program> started =
      Program::start({kOwnProgram, "unmount", "--", records_.mount_point(name)});
  if (!started) return failure_of(started);
  const Program& program = unmounts_.emplace(name, std::move(*started)).first->second;
  for (const RetryTimer retry; !program.has_ended() && retry.wait(kLongestWaitForUnmount);) {
  }
  if (program.has_ended()) finish_unmount(name);
  return {};
}

void VolumeDriver::finish_unmount(const std::string& name) {
  if (const auto pending = unmounts_.extract(name)) {
    const Result<> ended = pending.mapped().wait();
    if (!ended) plan_.report(Severity::warning, ended.error().message);
  }
  ::rmdir(records_.mount_point(name).c_str());
}

Result<std::string> VolumeDriver::mount_point(const std::string& name) const {
  VARVE_TRY(records_.read(name));
  return is_mounted(name) ? records_.mount_point(name) : "";
}

}  // namespace varve
