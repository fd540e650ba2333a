#include "nbd/tools/session/local_store.h"

#include <unistd.h>

#include "nbd/protocol/local/identity.h"
#include "nbd/server/access/users.h"
#include "nbd/server/host/mirroring.h"

namespace varve {

Result<std::unique_ptr<LocalStore>> LocalStore::open(Ring& ring, const std::string& path, Mode mode,
                                                     std::vector<std::string>& warnings,
                                                     const std::string& unwanted_half) {
  HostOptions host{.files = {.read_only = mode == Mode::read}};
  host.engine.report = [&warnings](Severity severity, const std::string& line) {
    if (severity != Severity::info) warnings.push_back(line);
  };
  host.engine.is_unwanted = [unwanted_half](const std::string& half) {
    return is_same_target(half, unwanted_half);
  };
  Result<std::unique_ptr<Store>> store = ring.run(open_store(ring, path, host));
  if (!store) return failure_of(store);
  ControllerOptions options = mirroring_options(ring, **store, host);
  if (mode == Mode::read) {
    options.await_idle_timeout = {};
  } else if (const Result<> started = ring.run((*store)->start()); !started) {
    std::ignore = ring.run((*store)->close());
    return failure_of(started);
  }
  return std::make_unique<LocalStore>(ring, std::move(*store), host.engine.report,
                                      std::move(options));
}

std::string LocalStore::execute(const std::string& request,
                                std::function<void(std::string)> on_progress) {
  Caller caller{.progress = std::move(on_progress),
                .may_name_files = true,
                .actor = local_actor(::geteuid())};
  return ring_.run(controller_.execute(request, std::move(caller)));
}

Result<> LocalStore::await_idle() { return ring_.run(store_->await_idle(std::chrono::hours(24))); }

Result<> LocalStore::close() {
  ring_.run(scheduler_.stop());
  return ring_.run(store_->close());
}

}  // namespace varve
