#include "nbd/tools/cli/attach_command.h"

#include <unistd.h>

#include <csignal>
#include <filesystem>

#include "iouring/ceph/rbd_image.h"
#include "iouring/privileges.h"
#include "iouring/stop_signal.h"
#include "nbd/client/control_client.h"
#include "nbd/protocol/control/descriptions.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/server/host/service.h"
#include "nbd/server/host/shutdown.h"
#include "nbd/tools/attach/detach.h"
#include "nbd/tools/attach/device_monitor.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/process/background.h"
#include "nbd/tools/process/termination.h"

namespace varve {
namespace {

Result<AttachPlan> plan_attach(const Invocation& invocation) {
  const Json& request = invocation.request;
  AttachPlan plan{invocation.store, request.at("name"), request.contains("read_only")};
  for (const auto& [field, time] : {std::pair{"timeout_ms", &plan.request_time},
                                    std::pair{"reconnect_ms", &plan.reconnect_time}}) {
    if (!request.contains(field)) continue;
    *time = std::chrono::ceil<std::chrono::seconds>(
        std::chrono::milliseconds(request.at(field).get<std::int64_t>()));
  }
  if (is_nbd_uri(plan.store) && plan.store.starts_with("nbds")) {
    return fail(Errc::unsupported,
                "the kernel cannot speak TLS; use nbd-client with certificates, or a tunnel");
  }
  if (is_nbd_uri(plan.store) || is_rbd_path(plan.store)) return plan;
  std::error_code error;
  plan.store = std::filesystem::absolute(plan.store, error);
  // The monitor must not hold the folder of the command busy.
  if (error || ::chdir("/") != 0) return system_failure(errno, "find", invocation.store);
  return plan;
}

/// Errc::busy mostly means that the store has a server.
Result<std::string> start_server_for(const std::string& store) {
  return start_in_background([&](const OnStarted& on_started) {
    return serve_store({.path = store, .stops_when_unused = true}, log_to_syslog,
                       [&](const BoundAddresses& /*none*/) { on_started(""); });
  });
}

Result<> attach_to_any_server(DeviceMonitor& monitor, const std::string& store) {
  if (is_nbd_uri(store)) return monitor.attach();
  for (const RetryTimer retry;;) {
    const Result<std::string> started = start_server_for(store);
    if (!started && started.error().code != Errc::busy) return failure_of(started);
    Result<> attached = monitor.attach();
    if (attached || attached.error().code != Errc::closed) return attached;
    // The server that was found may just have stopped.
    if (!retry.wait(std::chrono::seconds(10))) return started ? attached : failure_of(started);
  }
}

/// What the monitor does when it is told to stop. The device stays connected.
void leave_device(NbdDevice device, const std::string& owner, const EventSink& report) {
  const Result<> left = unmount_for_shutdown({.device = fmt::format("nbd{}", device.index)});
  if (!left) report(Severity::warning, left.error().message);
  // Nobody will connect it again, so a request that waited for that would only hang.
  if (Result<KernelNbd> kernel = KernelNbd::open())
    std::ignore = kernel->stop_waiting(device, owner);
}

Result<> keep_device(const AttachPlan& plan, const EventSink& report, const OnStarted& on_started) {
  Result<KernelNbd> kernel = KernelNbd::open();
  if (!kernel) return failure_of(kernel);
  DeviceMonitor monitor(*kernel, plan, report);
  VARVE_TRY(attach_to_any_server(monitor, plan.store));
  become_io_flusher();
  ignore_stray_signals();
  std::ignore = std::signal(SIGHUP, SIG_IGN);  // The device outlasts the terminal.
  const Termination termination(
      [&report, device = monitor.device(), owner = monitor.config().owner] {
        leave_device(device, owner, report);
      },
      {});
  on_started(json_text({{"device", monitor.device().path()},
                        {"export", monitor.name()},
                        {"size_bytes", monitor.config().size_bytes},
                        {"read_only", !monitor.writes()},
                        {"pid", ::getpid()}}));
  return monitor.run();
}

}  // namespace

Result<> run_attach(const Invocation& invocation,
                    const std::function<void(const Json&)>& on_attached) {
  const Result<AttachPlan> plan = plan_attach(invocation);
  VARVE_TRY(plan);
  const OnStarted show = [&](const std::string& text) { on_attached(Json::parse(text)); };
  if (invocation.request.contains("foreground")) return keep_device(*plan, say_event, show);
  return start_in_background([&](const OnStarted& on_started) {
           return keep_device(*plan, log_to_syslog, on_started);
         })
      .map(show);
}

Result<> run_prepare_shutdown(const std::string& store) {
  // The unit has ten minutes to stop, so a database on a volume can take its time.
  return unmount_for_shutdown({.store = store, .wait_for_others = std::chrono::minutes(5)});
}

Result<Json> run_detach(const Json& request) {
  const Result<NbdDevice> device = NbdDevice::at(request.at("device"));
  VARVE_TRY(device);
  VARVE_TRY(detach_device(*device, request.contains("force")));
  return Json{{"device", device->path()}};
}

}  // namespace varve
