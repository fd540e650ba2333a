#include "nbd/tools/session/private_server.h"

#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <system_error>

#include "iouring/socket.h"
#include "nbd/server/server.h"

namespace varve {

Result<std::unique_ptr<PrivateServer>> PrivateServer::start(const std::string& path,
                                                            LocalStore::Mode mode) {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return system_failure(errno, "make a socket");
  }
  auto server = std::make_unique<PrivateServer>();
  server->stop_line_ = Descriptor(ends[0]);
  std::future<Result<Address>> ready = server->ready_.get_future();
  try {
    server->thread_ =
        std::thread([&self = *server, path, mode, line = Descriptor(ends[1])]() mutable {
          const Result<> began = self.serve(path, mode, std::move(line));
          if (!began) self.ready_.set_value(failure_of(began));
        });
  } catch (const std::system_error& error) {
    return system_failure(error.code().value(), "start a thread");
  }
  const Result<Address> address = ready.get();
  if (!address) return failure_of(address);
  server->address_ = *address;
  return server;
}

Result<> PrivateServer::serve(const std::string& path, LocalStore::Mode mode,
                              Descriptor stop_line) {
  const Result<std::unique_ptr<Ring>> created = Ring::create();
  if (!created) return failure_of(created);
  Ring& ring = **created;
  const Result<Address> address =
      Address::unix_abstract(fmt::format("varve-private/{:016x}", ring.random()));
  if (!address) return failure_of(address);
  Result<std::unique_ptr<Listener>> listener = Listener::open(ring, *address);
  if (!listener) return failure_of(listener);
  const Result<std::unique_ptr<LocalStore>> opened = LocalStore::open(ring, path, mode, warnings_);
  if (!opened) return failure_of(opened);
  LocalStore& local = **opened;

  ServerOptions options;
  options.authorize = [](const PeerCredentials& peer) { return peer.pid == ::getpid(); };
  options.control = std::bind_front(&Controller::execute, &local.controller());
  Server server(ring, local.store(), std::move(options));
  server.listen(std::move(*listener), Access::controllers);
  ready_.set_value(*address);

  Socket line(ring, std::move(stop_line), *address);
  std::array<std::byte, 1> never{};
  std::ignore = ring.run(line.receive(never, {}));
  ring.run(server.stop());
  if (const Result<> closed = local.close(); !closed) warnings_.push_back(closed.error().message);
  return {};
}

Result<Descriptor> PrivateServer::connect() const {
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!address_ || ::connect(socket.get(), address_->data(), address_->size()) != 0) {
    return system_failure(errno, "connect to the thread that has the store");
  }
  return socket;
}

std::vector<std::string> PrivateServer::stop() {
  ::shutdown(stop_line_.get(), SHUT_RDWR);
  if (thread_.joinable()) thread_.join();
  return std::exchange(warnings_, {});
}

}  // namespace varve
