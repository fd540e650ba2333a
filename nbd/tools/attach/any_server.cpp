#include "nbd/tools/attach/any_server.h"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "iouring/address.h"
#include "nbd/client/control_client.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/server/host/service.h"
#include "nbd/server/host/unit_settings.h"
#include "nbd/tools/process/background.h"

namespace varve {
namespace {

/// Errc::busy mostly means that the store has a server.
Result<pid_t> start_server_for(const std::string& store) {
  const auto serve = [&](const OnStarted& on_started) {
    return serve_store(
        {.path = store, .stops_when_unused = true}, log_to_syslog,
        [&](const BoundAddresses& /*none*/) { on_started(std::to_string(::getpid())); });
  };
  return start_in_background(serve).map(
      [](const std::string& pid) { return whole_number<pid_t>(pid).value_or(0); });
}

}  // namespace

Result<pid_t> connect_to_any_server(const std::string& store,
                                    const std::function<Result<>()>& connect) {
  if (is_nbd_uri(store)) return connect().map([] { return 0; });
  for (const RetryTimer retry;;) {
    Result<pid_t> started = start_server_for(store);
    if (!started && started.error().code != Errc::busy) return started;
    const Result<> connected = connect();
    if (connected) return started.value_or(0);
    // The server that was found may just have stopped.
    if (connected.error().code != Errc::closed) return failure_of(connected);
    if (!retry.wait(std::chrono::seconds(10))) return started ? failure_of(connected) : started;
  }
}

Result<> await_instance(const std::string& instance) {
  constexpr int kWaitMilliseconds = 60'000;
  if (instance.empty()) return {};
  const Result<Address> address = Address::unix_path(socket_of_instance(instance));
  const Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!address || ::connect(socket.get(), address->data(), address->size()) != 0) return {};
  pollfd greeting{socket.get(), POLLIN, 0};
  if (::poll(&greeting, 1, kWaitMilliseconds) == 1 && greeting.revents == POLLIN) return {};
  return fail(Errc::closed, "the service varve@{0} does not start; see 'journalctl -u varve@{0}'",
              instance);
}

}  // namespace varve
