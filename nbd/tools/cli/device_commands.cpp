// `varve attach`, `detach` and `prepare-shutdown`.

#include <fcntl.h>
#include <unistd.h>

#include <csignal>

#include "iouring/privileges.h"
#include "iouring/stop_signal.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/server/host/shutdown.h"
#include "nbd/tools/attach/device_label.h"
#include "nbd/tools/attach/device_monitor.h"
#include "nbd/tools/attach/kernel_nbd.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/device_store.h"
#include "nbd/tools/process/background.h"
#include "nbd/tools/process/termination.h"

namespace varve {
namespace {

struct AttachArguments {
  static constexpr std::string_view kCommand = "attach";
  ExportName name;
  bool read_only = false;
  std::optional<TimeLimit> timeout;
  std::optional<TimeLimit> reconnect_wait;
  bool foreground = false;
};

struct AttachReport {
  std::string device;
  std::string export_name;
  std::uint64_t size_bytes = 0;
  bool read_only = false;
  std::uint64_t pid = 0;

  void list_fields(JsonCodec& codec) {
    codec.members("device, export, size_bytes, read_only, pid", device, export_name, size_bytes,
                  read_only, pid);
  }
};

struct DetachArguments {
  static constexpr std::string_view kCommand = "detach";
  std::string device;
  bool force = false;
};

struct DetachReport {
  std::string device;
  VARVE_FIELDS(device)
};

struct PrepareShutdownArguments {
  static constexpr std::string_view kCommand = "prepare-shutdown";
};

Result<AttachPlan> plan_attach(const Invocation& invocation, const AttachArguments& arguments) {
  AttachPlan plan{invocation.store, to_string(arguments.name), arguments.read_only};
  const auto seconds = [](TimeLimit limit) {
    return std::chrono::ceil<std::chrono::seconds>(limit.time);
  };
  if (arguments.timeout) plan.request_time = seconds(*arguments.timeout);
  if (arguments.reconnect_wait) plan.reconnect_time = seconds(*arguments.reconnect_wait);
  const Result<std::string> store = store_for_device(invocation);
  if (!store) return failure_of(store);
  plan.store = *store;
  // The monitor must not hold the folder of the command busy.
  if (::chdir("/") != 0) return system_failure(errno, "leave the current folder");
  return plan;
}

/// What the monitor does when it is told to stop. The device stays connected.
void leave_device(NbdDevice device, const std::string& owner, const EventSink& report) {
  const Result<> left = unmount_for_shutdown({.device = fmt::format("nbd{}", device.index)});
  if (!left) report(Severity::warning, left.error().message);
  stop_waiting_for_server(device, owner);
}

Result<> keep_device(const AttachPlan& plan, const EventSink& report, const OnStarted& on_started) {
  Result<KernelNbd> kernel = KernelNbd::load_and_open();
  if (!kernel) return failure_of(kernel);
  DeviceMonitor monitor(*kernel, plan, report);
  VARVE_TRY(connect_to_any_server(plan.store, [&] { return monitor.attach(); }));
  become_io_flusher();
  ignore_stray_signals();
  std::ignore = std::signal(SIGHUP, SIG_IGN);  // The device outlasts the terminal.
  const Termination termination(
      [&report, device = monitor.device(), owner = monitor.config().owner] {
        leave_device(device, owner, report);
      },
      {});
  on_started(encode_reply(AttachReport{monitor.device().path(), monitor.name(),
                                       monitor.config().size_bytes, !monitor.writes(),
                                       static_cast<std::uint64_t>(::getpid())}));
  return monitor.run();
}

/// libnbd does not pass on why a server has refused an export.
Failure explain_refusal(Invocation& invocation, const ExportName& name, const Error& error) {
  if (error.code != Errc::not_permitted) return Failure(error);
  const auto found =
      std::make_unique<Session>(invocation.store, Need::inspect)
          ->call<StatRequest, ExportStat>({ExportName{name.name}, Epoch{~std::uint64_t{}}});
  if (!found || found->volumes.size() != 1 || found->volumes.front().writer.empty())
    return Failure(error);
  return fail(Errc::busy, "{} is exclusive, and {} has it; 'varve evict' takes it away",
              quote(name.name), found->volumes.front().writer);
}

/// Prints once the device works. Returns then or, with --foreground, when it is detached.
Result<> run_attach(Invocation& invocation, const AttachArguments& arguments) {
  const Result<AttachPlan> plan = plan_attach(invocation, arguments);
  VARVE_TRY(plan);
  Result<> printed;
  const OnStarted show = [&](const std::string& text) {
    printed = decode_reply<AttachReport>(text).and_then([&](const AttachReport& attached) {
      return invocation.print(attached, attached.device + '\n');
    });
  };
  const auto in_background = [&](const OnStarted& on_started) {
    return keep_device(*plan, log_to_syslog, on_started);
  };
  const Result<> kept = arguments.foreground ? keep_device(*plan, say_event, show)
                                             : start_in_background(in_background).map(show);
  if (kept) return printed;
  invocation.store = plan->store;
  return invocation.has_printed ? kept : explain_refusal(invocation, arguments.name, kept.error());
}

/// Nobody can mount the device while the result is open.
Result<Descriptor> hold_alone(const std::string& path) {
  Descriptor file(::open(path.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  if (file) return file;
  if (errno != EBUSY) return system_failure(errno, "open", path);
  return fail(Errc::busy, "{0} is mounted or in use; unmount it first ('lsblk {0}' shows where)",
              path);
}

/// Frees a device that a DeviceMonitor has connected.
/// Unless `force`, it refuses a device that is mounted or otherwise held, and first makes what has
/// been written to it durable. Succeeds if the device is free already.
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

Result<> run_detach(Invocation& invocation, const DetachArguments& arguments) {
  const Result<NbdDevice> device = NbdDevice::at(arguments.device);
  VARVE_TRY(device);
  VARVE_TRY(detach_device(*device, arguments.force));
  return invocation.print(DetachReport{device->path()}, "Detached " + device->path() + ".\n");
}

Result<> run_prepare_shutdown(Invocation& invocation, const PrepareShutdownArguments& /*none*/) {
  // The unit has ten minutes to stop, so a database on a volume can take its time.
  VARVE_TRY(unmount_for_shutdown(
      {.store = invocation.store, .wait_for_others = std::chrono::minutes(5)}));
  return invocation.print(NoFields{}, "");
}

}  // namespace

// clang-format off
std::vector<CommandSpec> device_commands() {
  return {
    CommandOf<AttachArguments>{
      .summary = "Connect an export to a free /dev/nbdN, and print the device's path",
      .parameters = {
        {"EXPORT", &AttachArguments::name, "A volume such as disk, or a read-only snapshot such as disk@7"},
        {"--read-only", &AttachArguments::read_only, "Make the device read-only"},
        {"--timeout TIME", &AttachArguments::timeout,
         "How long the kernel waits before it sends a request again (default: 30s)"},
        {"--reconnect-wait TIME", &AttachArguments::reconnect_wait,
         "How long requests wait for a server to come back (default: 10m)"},
        {"--foreground", &AttachArguments::foreground,
         "Keep running until the device is detached, and log to standard error"}},
      .details = "This needs root. The device survives a clean restart of the server, and grows with its volume.\n"
                 "After a crash of the server its requests fail. If no server has the store, one is started, and\n"
                 "runs until its last client has gone.",
      .examples = {"store.varve disk", "store.varve disk@nightly"},
      .run = run_attach},
    CommandOf<DetachArguments>{
      .need = Need::none,
      .summary = "Disconnect a device that 'varve attach' connected",
      .parameters = {
        {"DEVICE", &DetachArguments::device, "Such as /dev/nbd0"},
        {"--force", &DetachArguments::force, "Disconnect it even if it is mounted, and do not write out its cache"}},
      .details = "A device that is mounted is refused.",
      .examples = {"/dev/nbd0"},
      .run = run_detach},
    CommandOf<PrepareShutdownArguments>{
      .need = Need::own,
      .summary = "At system shutdown, unmount the file systems on NBD devices",
      .details = "The systemd unit runs this as root before it stops the server of STORE. It does nothing unless\n"
                 "the system is shutting down.",
      .examples = {"/var/lib/varve/main.varve"},
      .run = run_prepare_shutdown},
  };
}
// clang-format on

}  // namespace varve
