#include "nbd/server/host/service.h"

#include <algorithm>
#include <csignal>
#include <future>
#include <system_error>

#include "iouring/privileges.h"
#include "iouring/stop_signal.h"
#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/local/identity.h"
#include "nbd/server/host/control_listeners.h"
#include "nbd/server/host/mirroring.h"
#include "nbd/server/host/provision.h"
#include "nbd/server/host/shutdown.h"
#include "nbd/server/host/store_location.h"
#include "nbd/server/host/supervisor.h"
#include "nbd/server/metrics/endpoint.h"
#include "nbd/server/metrics/exposition.h"

namespace varve {
namespace {

/// Goes on serving while the file systems above are unmounted, if the system is shutting down.
Task<> outlast_file_systems(Executor& executor, ShutdownPlan plan, const EventSink& report) {
  std::future<Result<>> unmounted;
  try {
    // Not on a worker: the requests that unmounting causes may need them all.
    unmounted = std::async(std::launch::async, unmount_for_shutdown, std::move(plan));
  } catch (const std::system_error&) {
    co_return;
  }
  while (unmounted.wait_for(Duration()) != std::future_status::ready) {
    co_await executor.sleep(std::chrono::milliseconds(5));
  }
  if (const Result<> outcome = unmounted.get(); !outcome) {
    report(Severity::warning, outcome.error().message);
  }
}

/// The path of a half that the store lacks, and that leads nowhere. Empty if there is none.
std::string absent_mirror(const Store& store) {
  for (const HalfInfo& half : store.info().halves) {
    if (half.state == HalfInfo::State::missing && identity_of(half.path).empty()) return half.path;
  }
  return "";
}

bool lacks_a_half(const Store& store) {
  return std::ranges::count(store.info().halves, HalfInfo::State::missing, &HalfInfo::state) > 0;
}

Task<> stop_when_unused(Server& server, StopSignal& stop) {
  co_await server.await_no_clients();
  stop.cancel();
}

class Service {
 public:
  Service(Ring& ring, ServePlan& plan, StopSignal& stop, Reloader& reloader,
          const EventSink& report)
      : ring_(ring),
        plan_(plan),
        stop_(stop),
        reloader_(reloader),
        report_(report),
        control_listeners_(ring, report) {
    host_.files.direct = plan.direct;
    host_.engine.accept_log_loss = plan.accept_log_loss;
    host_.engine.memory_bytes = plan.memory_bytes - server_memory();
    host_.engine.report = report;
    host_.on_file = [this](FileDevice& file) { adopt(file); };
    host_.images = {.takes_over = plan.take_over, .stays = true};
    host_.on_image = [this](Device& image) { control_listeners_.listen_for(image, -1); };
  }

  /// Gives no store, and no error, if a signal came first.
  Result<std::unique_ptr<Store>> open() {
    Result<std::unique_ptr<Store>> store = open_when_free();
    if (!store || !*store || !is_supervised() || !has_just_booted()) return store;
    const std::string mirror = absent_mirror(**store);
    if (mirror.empty() || !await_mirror(mirror)) return store;
    std::ignore = ring_.run((*store)->close());
    store->reset();
    store = open_when_free();
    if (!store || !*store || !lacks_a_half(**store)) return store;
    // systemd grants access only to the devices that exist when it starts a unit.
    std::ignore = ring_.run((*store)->close());
    return fail(Errc::not_found,
                "the mirror {} has appeared, but the server must be restarted to use it",
                quote_path(mirror));
  }

  Result<> run(Store& store, const std::function<void(const BoundAddresses&)>& on_ready) {
    ControllerOptions control = mirroring_options(ring_, store, host_);
    const Result<> started = start(store);
    if (started) {
      VARVE_TRY(ring_.run(make_missing_volumes(store, plan_, report_)));
    } else {
      report_(Severity::error, fmt::format("serving read-only: {}", started.error().message));
      control.await_idle_timeout = {};
    }
    Endpoints for_nbd(ring_, report_);
    Endpoints for_metrics(ring_, report_);
    VARVE_TRY(for_nbd.open(plan_.addresses));
    VARVE_TRY(for_nbd.adopt(std::move(plan_.activated), plan_.may_be_public));
    VARVE_TRY(for_metrics.open(plan_.metrics_addresses));

    std::optional<Server> server;
    control.activity = [&server] { return server->activity(); };
    control.traffic = [&server]() -> const Traffic& { return server->traffic(); };
    control.on_rename = [&server] { server->enforce_rights(); };
    Scheduler scheduler(ring_, store, {plan_.min_snapshot_interval, report_});
    Controller controller(ring_, store, scheduler, std::move(control));
    server.emplace(ring_, store, server_options(controller));
    MetricsEndpoint metrics(ring_, [&] { return expose_metrics(store, server->activity()); });
    TaskGroup idle_watch(ring_);
    if (plan_.stops_when_unused) idle_watch.spawn(stop_when_unused(*server, stop_));
    const BoundAddresses bound{
        for_nbd.hand_over([&](auto listener) { server->listen(std::move(listener)); }),
        for_metrics.hand_over([&](auto listener) { metrics.listen(std::move(listener)); })};
    control_listeners_.begin_serving(*server);
    reloader_.start(*server);
    if (started) scheduler.start_timers();
    if (const std::optional<std::string>& reason = ring_.reason_for_fallback()) {
      report_(Severity::info, fmt::format("using epoll and threads: {}", *reason));
    }
    on_ready(bound);
    if (!plan_.stops_when_unused) report_ready();

    ring_.run(stop_.wait());
    if (!plan_.stops_when_unused) report_stopping();
    if (!server->activity().clients.empty()) {
      ring_.run(outlast_file_systems(ring_, {.store = plan_.path}, report_));
    }
    ring_.run(reloader_.stop());
    ring_.run(for_nbd.stop());
    ring_.run(for_metrics.stop());
    control_listeners_.end_serving();
    ring_.run(metrics.stop());
    ring_.run(scheduler.stop());  // First, because the server waits for commits that wait.
    ring_.run(server->stop());
    ring_.run(idle_watch.join());
    return {};
  }

 private:
  [[nodiscard]] std::uint64_t server_memory() const { return plan_.memory_bytes / 4; }

  Result<std::unique_ptr<Store>> open_when_free() {
    constexpr std::chrono::minutes kLimit{10};
    writable_ = check_is_not_write_protected(plan_.path);
    host_.files.read_only = !writable_;
    bool has_said_so = false;
    for (const RetryTimer retry; !stop_.is_pending();) {
      if (!plan_.take_over && find_server(plan_.path)) {
        return fail(Errc::busy, "{} is in use by another server already; use that one, or stop it",
                    quote_path(plan_.path));
      }
      Result<std::unique_ptr<Store>> store = open_or_make_store(ring_, plan_, host_);
      if (store) remember_location(plan_.path);
      if (store || !is_worth_retrying(store.error(), retry, kLimit)) return store;
      if (retry.elapsed() > std::chrono::seconds(3) && !std::exchange(has_said_so, true)) {
        report_(Severity::info, fmt::format("waiting: {}", store.error().message));
      }
    }
    return nullptr;
  }

  /// A start without the mirror would leave it stale, to be copied anew. True if it has come.
  [[nodiscard]] bool await_mirror(const std::string& path) const {
    constexpr std::chrono::seconds kLimit{30};
    report_(Severity::info,
            fmt::format("waiting up to {} s for the mirror {}", kLimit.count(), quote_path(path)));
    for (const RetryTimer retry; !stop_.is_pending() && retry.wait(kLimit);) {
      if (!identity_of(path).empty()) return true;
    }
    return stop_.is_pending();
  }

  Result<> start(Store& store) {
    if (writable_) return ring_.run(store.start());
    store.refuse_writes(writable_.error().message);
    return writable_;
  }

  void adopt(FileDevice& file) {
    if (plan_.direct && !file.is_direct()) {
      report_(Severity::info,
              fmt::format("{} has no direct I/O; using the page cache", quote_path(file.name())));
    }
    if (const Result<> lasts = check_outlasts_reboot(file.name()); !lasts) {
      report_(Severity::warning, lasts.error().message);
    }
    control_listeners_.listen_for(file, file.descriptor());
  }

  ServerOptions server_options(Controller& controller) {
    ServerOptions options{.memory_bytes = server_memory(),
                          .max_connections = plan_.max_connections,
                          .report = report_,
                          .admittance = reloader_.current()};
    options.control = std::bind_front(&Controller::execute, &controller);
    options.authorize = [this](const PeerCredentials& peer) {
      return control_listeners_.admits(peer);
    };
    return options;
  }

  Ring& ring_;
  ServePlan& plan_;
  StopSignal& stop_;
  Reloader& reloader_;
  const EventSink& report_;
  ControlListeners control_listeners_;
  HostOptions host_;
  Result<> writable_;
};

}  // namespace

Result<> serve_store(ServePlan plan, const EventSink& report,
                     const std::function<void(const BoundAddresses&)>& on_ready) {
  ignore_stray_signals();
  // These have no terminal to lose, and a stop would not be followed by a start.
  // For a server with files to read again, the Reloader takes the signal.
  if (is_supervised() || plan.stops_when_unused || plan.admittance.has_any())
    std::ignore = std::signal(SIGHUP, SIG_IGN);
  protect_from_oom_killer();
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  if (!ring) return failure_of(ring);
  const Result<std::unique_ptr<StopSignal>> stop = StopSignal::create(**ring);
  if (!stop) return failure_of(stop);
  Reloader reloader(**ring, plan.admittance, report);
  VARVE_TRY(reloader.load());
  Service service(**ring, plan, **stop, reloader, report);
  const Result<std::unique_ptr<Store>> store = service.open();
  if (!store) return failure_of(store);
  if (!*store) return {};
  const Result<> served = service.run(**store, on_ready);
  const Result<> closed = (*ring)->run((*store)->close());
  return served ? closed : served;
}

}  // namespace varve
