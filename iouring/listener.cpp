// io_uring keeps a file open for a while after its process is killed. The ring therefore waits on
// an epoll instance, which holds no reference to the socket, and the address is free for a restart
// as soon as the process has gone.
#include "iouring/listener.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "iouring/socket.h"

namespace varve {
namespace {

void raise_open_file_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

rlim_t open_file_limit() {
  rlimit limit{};
  return getrlimit(RLIMIT_NOFILE, &limit) == 0 ? limit.rlim_cur : RLIM_INFINITY;
}

/// The kernel hands out the lowest free number, so all below this one are in use.
bool is_among_the_last(const Descriptor& descriptor) {
  constexpr rlim_t kMostLeft = 64;
  const rlim_t limit = open_file_limit();
  return static_cast<rlim_t>(descriptor.get()) >= limit - std::min(limit / 4, kMostLeft);
}

Failure out_of_descriptors(const Address& address) {
  return fail(Errc::busy,
              "refused a client on {}: too many of the {} files that this process may open are "
              "open; raise 'ulimit -n' or LimitNOFILE=",
              quote_path(address.to_string()), open_file_limit());
}

std::optional<std::pair<dev_t, ino_t>> identity_of_file(const std::string& path) {
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0) return std::nullopt;
  return std::pair(status.st_dev, status.st_ino);
}

Failure address_in_use(const Address& address) {
  return fail(Errc::busy, "another server listens on {}; stop it or choose another address",
              quote_path(address.to_string()));
}

}  // namespace

Result<> remove_leftover_socket(const Address& address) {
  const std::string path = address.path();
  struct stat status{};
  if (path.empty() || lstat(path.c_str(), &status) != 0) return {};
  if (!S_ISSOCK(status.st_mode)) {
    return fail(Errc::exists, "{} exists and is not a socket; choose another path",
                quote_path(path));
  }
  const Descriptor probe(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!probe) return system_failure(errno, "listen on", path);
  if (connect(probe.get(), address.data(), address.size()) == 0 || errno == EAGAIN ||
      errno == EPROTOTYPE) {
    return address_in_use(address);
  }
  if (errno != ECONNREFUSED && errno != ENOENT) return system_failure(errno, "listen on", path);
  if (unlink(path.c_str()) != 0 && errno != ENOENT) return system_failure(errno, "replace", path);
  return {};
}

Result<std::unique_ptr<Listener>> Listener::open(Ring& ring, const Address& address) {
  raise_open_file_limit();
  VARVE_TRY(remove_leftover_socket(address));
  std::unique_ptr<Listener> listener(new Listener(ring, address));
  VARVE_TRY(listener->bind_and_listen());
  return listener;
}

Result<std::unique_ptr<Listener>> Listener::adopt(Ring& ring, Descriptor socket) {
  raise_open_file_limit();
  if (fcntl(socket.get(), F_SETFL, O_NONBLOCK) != 0) return system_failure(errno, "use a socket");
  std::unique_ptr<Listener> listener(new Listener(ring, Address({}, 0)));
  listener->socket_ = std::move(socket);
  VARVE_TRY(listener->watch());
  return listener;
}

Listener::~Listener() { close(); }

Result<> Listener::bind_and_listen() {
  const std::string name = address_.to_string();
  socket_ = Descriptor(socket(address_.family(), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket_) return system_failure(errno, "listen on", name);
  const int yes = 1;
  if (!address_.is_unix()) setsockopt(socket_.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof(yes));
  if (address_.family() == AF_INET6) {
    setsockopt(socket_.get(), IPPROTO_IPV6, IPV6_V6ONLY, &yes, sizeof(yes));
  }
  if (bind(socket_.get(), address_.data(), address_.size()) != 0) {
    return errno == EADDRINUSE ? address_in_use(address_)
                               : system_failure(errno, "listen on", name);
  }
  file_ = identity_of_file(address_.path());
  if (listen(socket_.get(), SOMAXCONN) != 0) return system_failure(errno, "listen on", name);
  return watch();
}

Result<> Listener::watch() {
  watcher_ = Descriptor(epoll_create1(EPOLL_CLOEXEC));
  epoll_event event{.events = EPOLLIN};
  sockaddr_storage bound{};
  socklen_t size = sizeof(bound);
  if (!watcher_ || epoll_ctl(watcher_.get(), EPOLL_CTL_ADD, socket_.get(), &event) != 0 ||
      getsockname(socket_.get(), reinterpret_cast<sockaddr*>(&bound), &size) != 0) {
    return system_failure(errno, "wait for clients");
  }
  address_ = Address(bound, size);
  spare_ = Descriptor(epoll_create1(EPOLL_CLOEXEC));
  return {};
}

bool Listener::hang_up_on_next() {
  spare_ = Descriptor();
  const bool was_waiting =
      Descriptor(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC)) || errno != EAGAIN;
  spare_ = Descriptor(epoll_create1(EPOLL_CLOEXEC));
  return was_waiting;
}

Task<Result<std::unique_ptr<ByteStream>>> Listener::accept() {
  while (socket_) {
    sockaddr_storage remote{};
    socklen_t size = sizeof(remote);
    Descriptor client(
        accept4(socket_.get(), reinterpret_cast<sockaddr*>(&remote), &size, SOCK_CLOEXEC));
    const int error_number = errno;
    if (client && leaves_descriptors_ && is_among_the_last(client)) {
      co_return out_of_descriptors(address_);
    }
    if (client) {
      co_return std::make_unique<Socket>(ring_, std::move(client), Address(remote, size));
    }
    if (error_number == EMFILE) {
      if (hang_up_on_next()) co_return out_of_descriptors(address_);
    } else if (error_number != EAGAIN && error_number != ECONNABORTED) {
      co_return system_failure(error_number, "accept a client on", address_.to_string());
    }
    co_await readable_.await_input(watcher_.get());
  }
  co_return fail(Errc::closed, "the listener is closed");
}

void Listener::close() {
  if (file_ && file_ == identity_of_file(address_.path())) unlink(address_.path().c_str());
  file_.reset();
  socket_ = Descriptor();
  readable_.cancel();
}

}  // namespace varve
