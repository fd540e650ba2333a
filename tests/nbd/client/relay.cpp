#include "tests/nbd/client/relay.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <future>
#include <list>
#include <utility>

namespace varve::test {
namespace {

int use_address(int (*call)(int, const sockaddr*, socklen_t), const Descriptor& socket,
                const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  return call(socket.get(), reinterpret_cast<sockaddr*>(&address), sizeof address);
}

Descriptor unix_socket() { return {::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket"}; }

}  // namespace

Relay::Relay(std::string socket, std::string server_socket)
    : socket_(std::move(socket)),
      server_socket_(std::move(server_socket)),
      listener_(unix_socket()) {
  checked(use_address(::bind, listener_, socket_), "bind");
  checked(::listen(listener_.get(), SOMAXCONN), "listen");
  acceptor_ = std::thread([this] { accept_clients(); });
}

Relay::~Relay() {
  cut_off(true);
  release();
  ::shutdown(listener_.get(), SHUT_RDWR);
  acceptor_.join();
}

void Relay::set(Trap trap) {
  const std::scoped_lock lock(mutex_);
  trap_ = std::move(trap);
}

bool Relay::has_sprung() {
  const std::scoped_lock lock(mutex_);
  return has_sprung_;
}

void Relay::release() {
  const std::scoped_lock lock(mutex_);
  has_sprung_ = false;
  released_.notify_all();
}

void Relay::garble(std::string text) {
  const std::scoped_lock lock(mutex_);
  garbled_ = std::move(text);
}

void Relay::spoil(std::span<char> bytes) {
  const std::scoped_lock lock(mutex_);
  const std::size_t at = std::string_view(bytes.data(), bytes.size()).find(garbled_);
  if (!garbled_.empty() && at != std::string::npos) bytes[at] = '?';
}

void Relay::deliver_late() {
  std::unique_lock lock(mutex_);
  must_deliver_ = true;
  released_.notify_all();
  released_.wait(lock, [this] { return !has_sprung_; });
}

void Relay::spring(const Descriptor& server, std::string_view bytes) {
  std::unique_lock lock(mutex_);
  has_sprung_ = true;
  released_.wait(lock, [this] { return !has_sprung_ || is_cut_ || must_deliver_; });
  if (!std::exchange(must_deliver_, false)) return;
  char answer = 0;
  ::send(server.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
  ::recv(server.get(), &answer, 1, 0);
  has_sprung_ = false;
  released_.notify_all();
}

std::optional<Trap> Relay::match(std::string_view request) {
  const std::scoped_lock lock(mutex_);
  if (!trap_ || request.find(trap_->step) == std::string::npos || trap_->skips-- > 0) return {};
  return std::exchange(trap_, {});
}

void Relay::accept_clients() {
  std::list<std::future<void>> connections;
  for (int client = 0;
       (client = ::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)) >= 0;) {
    connections.remove_if([](const std::future<void>& connection) {
      return connection.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    });
    connections.push_back(std::async(std::launch::async, [this, client] { pass_on(client); }));
  }
}

void Relay::pass_on(int accepted) {
  const Descriptor client(accepted, "accept");
  const Descriptor server = unix_socket();
  if (use_address(::connect, server, server_socket_) != 0) return;
  std::array<pollfd, 2> ends{{{client.get(), POLLIN, 0}, {server.get(), POLLIN, 0}}};
  std::vector<char> buffer(std::size_t{256} * 1024);
  // A command's request is acknowledged at once, and its answer is the reply that has an epoch.
  std::optional<std::string> awaited;
  while (::poll(ends.data(), ends.size(), 20) >= 0 && !is_cut_) {
    const bool is_request = ends[0].revents != 0;
    if (!is_request && ends[1].revents == 0) continue;
    const ssize_t count = ::read(ends[is_request ? 0 : 1].fd, buffer.data(), buffer.size());
    if (count <= 0) return;
    const std::string_view bytes(buffer.data(), static_cast<std::size_t>(count));
    spoil({buffer.data(), bytes.size()});
    const std::optional<Trap> trap = is_request ? match(bytes) : std::nullopt;
    if (trap && trap->holds_reply) awaited = trap->step.starts_with("group") ? "\"hce\"" : "";
    if (is_request ? trap && !awaited : awaited && bytes.find(*awaited) != std::string::npos) {
      spring(server, bytes);
      return;
    }
    if (::send(ends[is_request ? 1 : 0].fd, bytes.data(), bytes.size(), MSG_NOSIGNAL) != count) {
      return;
    }
  }
}

}  // namespace varve::test
