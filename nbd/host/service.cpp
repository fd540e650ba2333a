#include "nbd/host/service.h"

#include <algorithm>
#include <csignal>

#include "iouring/privileges.h"
#include "iouring/stop_signal.h"
#include "nbd/host/announcer.h"
#include "nbd/host/mirroring.h"
#include "nbd/host/permission.h"
#include "nbd/host/provision.h"
#include "nbd/host/rendezvous.h"
#include "nbd/host/supervisor.h"
#include "nbd/metrics/endpoint.h"
#include "nbd/metrics/exposition.h"

namespace varve {
namespace {

using Listeners = std::vector<std::unique_ptr<Listener>>;

bool is_stop_pending() {
  sigset_t pending{};
  return ::sigpending(&pending) == 0 &&
         (sigismember(&pending, SIGTERM) == 1 || sigismember(&pending, SIGINT) == 1);
}

Result<Listeners> open_listeners(Ring& ring, const std::vector<std::vector<Address>>& addresses) {
  Listeners listeners;
  for (const std::vector<Address>& choices : addresses) {
    const std::size_t before = listeners.size();
    for (const Address& address : choices) {
      Result<std::unique_ptr<Listener>> listener = Listener::open(ring, address);
      if (listener) {
        listeners.push_back(std::move(*listener));
      } else if (listener.error().code != Errc::unsupported ||
                 (&address == &choices.back() && listeners.size() == before)) {
        return failure_of(listener);
      }
    }
  }
  return listeners;
}

Result<Listeners> open_nbd_listeners(Ring& ring, ServePlan& plan) {
  Result<Listeners> listeners = open_listeners(ring, plan.addresses);
  if (!listeners) return listeners;
  for (Descriptor& socket : plan.activated) {
    Result<std::unique_ptr<Listener>> listener = Listener::adopt(ring, std::move(socket));
    if (!listener) return failure_of(listener);
    const Address& address = (*listener)->address();
    if (!plan.may_be_public && !address.is_loopback()) return open_to_all(address.to_string());
    listeners->push_back(std::move(*listener));
  }
  return listeners;
}

template <typename Host>
std::vector<Address> hand_over(Listeners listeners, Host& host) {
  std::vector<Address> addresses;
  for (std::unique_ptr<Listener>& listener : listeners) {
    addresses.push_back(listener->address());
    host.listen(std::move(listener));
  }
  return addresses;
}

Task<> stop_when_deserted(Server& server, StopSignal& stop) {
  co_await server.await_desertion();
  stop.cancel();
}

Task<std::string> answer(Controller& controller, std::string request, ControlCall& call) {
  Caller caller;
  caller.progress = [&call](std::string text) { call.progress(std::move(text)); };
  caller.is_gone = [&call] { return call.is_cancelled(); };
  caller.keep = [&call](std::shared_ptr<void> object) { call.keep(std::move(object)); };
  const Peer& peer = call.caller();
  // What comes in TLS may have been passed on from elsewhere, whoever owns the socket.
  caller.may_name_files =
      !peer.is_authenticated && peer.credentials && is_root_or_self(*peer.credentials);
  return controller.execute(std::move(request), std::move(caller));
}

class Service {
 public:
  Service(Ring& ring, ServePlan& plan, const EventSink& report)
      : ring_(ring), plan_(plan), report_(report), announcer_(ring, report) {
    host_.files.direct = plan.direct;
    host_.engine.accept_log_loss = plan.accept_log_loss;
    host_.engine.memory_bytes = plan.memory_bytes - server_memory();
    host_.engine.report = report;
    host_.adopt = [this](std::unique_ptr<FileDevice> file) { return adopt(std::move(file)); };
    host_.images = {.takes_over = plan.take_over, .stays = true};
    host_.adopt_image = [this](std::unique_ptr<Device> image) {
      return announcer_.announce(std::move(image), -1);
    };
  }

  /// Gives no store, and no error, if a signal came first.
  Result<std::unique_ptr<Store>> open() {
    constexpr std::chrono::minutes kLimit{10};
    bool has_said_so = false;
    for (const Patience patience; !is_stop_pending();) {
      if (!plan_.take_over && find_server(plan_.path)) {
        return fail(Errc::busy, "{} is in use by another server already; use that one, or stop it",
                    quote_path(plan_.path));
      }
      Result<std::unique_ptr<Store>> store = open_or_make_store(ring_, plan_, host_);
      if (store || !is_worth_retrying(store.error(), patience, kLimit)) return store;
      if (patience.elapsed() > std::chrono::seconds(3) && !std::exchange(has_said_so, true)) {
        report_(Severity::info, fmt::format("waiting: {}", store.error().message));
      }
    }
    return nullptr;
  }

  Result<> run(Store& store, StopSignal& stop,
               const std::function<void(const Whereabouts&)>& on_ready) {
    ControllerOptions control = mirroring_options(ring_, store, host_);
    const Result<> started = ring_.run(store.start());
    if (started) {
      VARVE_TRY(ring_.run(make_missing_volumes(store, plan_, report_)));
    } else {
      report_(Severity::error, fmt::format("serving read-only: {}", started.error().message));
      control.settle_patience = {};
    }
    Result<Listeners> for_nbd = open_nbd_listeners(ring_, plan_);
    if (!for_nbd) return failure_of(for_nbd);
    Result<Listeners> for_metrics = open_listeners(ring_, plan_.metrics_addresses);
    if (!for_metrics) return failure_of(for_metrics);

    std::optional<Server> server;
    control.activity = [&server] { return server->activity(); };
    Scheduler scheduler(ring_, store, {plan_.min_snapshot_interval, report_});
    Controller controller(ring_, store, scheduler, std::move(control));
    server.emplace(ring_, store, server_options(controller));
    MetricsEndpoint metrics(ring_, [&] { return expose_metrics(store, server->activity()); });
    TaskGroup lookout(ring_);
    if (plan_.stops_when_deserted) lookout.spawn(stop_when_deserted(*server, stop));
    const Whereabouts bound{hand_over(std::move(*for_nbd), *server),
                            hand_over(std::move(*for_metrics), metrics)};
    announcer_.begin_serving(*server);
    if (started) scheduler.start_timers();
    on_ready(bound);
    if (!plan_.stops_when_deserted) report_ready();

    ring_.run(stop.wait());
    if (!plan_.stops_when_deserted) report_stopping();
    announcer_.end_serving();
    ring_.run(metrics.stop());
    ring_.run(scheduler.stop());  // First, because the server waits for commits that wait.
    ring_.run(server->stop());
    ring_.run(lookout.join());
    return {};
  }

 private:
  [[nodiscard]] std::uint64_t server_memory() const { return plan_.memory_bytes / 4; }

  std::unique_ptr<Device> adopt(std::unique_ptr<FileDevice> file) {
    if (plan_.direct && !file->is_direct()) {
      report_(Severity::info,
              fmt::format("{} has no direct I/O; using the page cache", quote_path(file->name())));
    }
    const int descriptor = file->descriptor();
    return announcer_.announce(std::move(file), descriptor);
  }

  ServerOptions server_options(Controller& controller) {
    ServerOptions options{.memory_bytes = server_memory(), .report = report_, .tls = plan_.tls};
    options.control = [&controller](std::string request, ControlCall& call) {
      return answer(controller, std::move(request), call);
    };
    options.authorize = [this](const PeerCredentials& peer) { return announcer_.admits(peer); };
    return options;
  }

  Ring& ring_;
  ServePlan& plan_;
  const EventSink& report_;
  Announcer announcer_;
  HostOptions host_;
};

}  // namespace

Failure open_to_all(const std::string& address) {
  return fail(Errc::not_permitted,
              "anyone who can reach {} could read and write every volume; use a loopback "
              "address or --unix, or pass --tls-psk, --tls-certificates or --insecure",
              quote(address));
}

Result<> serve_store(ServePlan plan, const EventSink& report,
                     const std::function<void(const Whereabouts&)>& on_ready) {
  std::ignore = std::signal(SIGPIPE, SIG_IGN);  // Whoever reads the log may go away.
  shun_oom_killer();
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  if (!ring) return failure_of(ring);
  const Result<std::unique_ptr<StopSignal>> stop = StopSignal::create(**ring);
  if (!stop) return failure_of(stop);
  Service service(**ring, plan, report);
  const Result<std::unique_ptr<Store>> store = service.open();
  if (!store) return failure_of(store);
  if (!*store) return {};
  const Result<> served = service.run(**store, **stop, on_ready);
  const Result<> closed = (*ring)->run((*store)->close());
  return served ? closed : served;
}

}  // namespace varve
