#include "iouring/socket.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

#include <array>
#include <atomic>
#include <cerrno>

namespace varve {
namespace {

/// TCP sizes its buffers by itself, but a Unix socket holds 208 KiB, less than one large reply.
/// Only so many get more, because the kernel's memory is behind it.
constexpr int kWideSendBufferBytes = 2 * kMiB;
constexpr int kMaxWideSockets = 32;
std::atomic<int> wide_sockets = 0;

/// A peer that vanishes without a word is given up after two minutes, and its export closed.
constexpr int kKeepaliveIdleSeconds = 60;
constexpr int kKeepaliveIntervalSeconds = 10;
constexpr int kKeepaliveProbes = 6;

bool set_socket_option(int socket, int level, int option, int value) {
  return setsockopt(socket, level, option, &value, sizeof(value)) == 0;
}

std::vector<gid_t> groups_of_peer(const Descriptor& socket) {
  socklen_t size = 0;
  getsockopt(socket.get(), SOL_SOCKET, SO_PEERGROUPS, nullptr, &size);
  std::vector<gid_t> groups(size / sizeof(gid_t));
  if (getsockopt(socket.get(), SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) != 0) return {};
  return groups;
}

Peer unix_peer(const Descriptor& socket) {
  ucred process{};
  socklen_t size = sizeof(process);
  if (getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &process, &size) != 0) {
    return {.name = "a local process"};
  }
  return {fmt::format("process {}", process.pid),
          PeerCredentials{process.pid, process.uid, process.gid, groups_of_peer(socket)}};
}

Failure stream_closed() { return fail(Errc::closed, "the connection is closed"); }

}  // namespace

void enable_keepalive(int socket) {
  set_socket_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_socket_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, kKeepaliveIdleSeconds);
  set_socket_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, kKeepaliveIntervalSeconds);
  set_socket_option(socket, IPPROTO_TCP, TCP_KEEPCNT, kKeepaliveProbes);
}

Socket::Socket(Ring& ring, Descriptor socket, const Address& remote)
    : socket_(std::move(socket)), receiving_(ring), sending_(ring) {
  if (remote.is_unix()) {
    peer_ = unix_peer(socket_);
    widen_send_buffer();
    return;
  }
  peer_.name = remote.to_string();
  set_socket_option(socket_.get(), IPPROTO_TCP, TCP_NODELAY, 1);
  enable_keepalive(socket_.get());
}

Socket::~Socket() {
  if (wide_) --wide_sockets;
}

void Socket::widen_send_buffer() {
  if (wide_sockets >= kMaxWideSockets) return;
  ++wide_sockets;
  wide_ = true;
  if (!set_socket_option(socket_.get(), SOL_SOCKET, SO_SNDBUFFORCE, kWideSendBufferBytes)) {
    set_socket_option(socket_.get(), SOL_SOCKET, SO_SNDBUF, kWideSendBufferBytes);
  }
}

Task<Result<std::size_t>> Socket::receive(MutableBytes first, MutableBytes second) {
  if (disconnected_) co_return stream_closed();
  std::array<iovec, 2> parts{{{first.data(), first.size()}, {second.data(), second.size()}}};
  msghdr message{.msg_iov = parts.data(), .msg_iovlen = second.empty() ? 1 : parts.size()};
  const IoRequest request{
      .kind = IoRequest::Kind::receive, .descriptor = socket_.get(), .message = &message};
  const int result = co_await receiving_.run(request);
  if (result > 0) co_return static_cast<std::size_t>(result);
  if (result == 0 || disconnected_) co_return stream_closed();
  if (result == -ECANCELED || result == -EINTR) co_return 0;
  co_return system_failure(-result, "receive");
}

Task<Result<std::size_t>> Socket::send(std::span<iovec> parts) {
  msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
  const IoRequest request{
      .kind = IoRequest::Kind::send, .descriptor = socket_.get(), .message = &message};
  int result = -EINTR;
  while (result == -EINTR && !disconnected_) result = co_await sending_.run(request);
  if (result > 0) co_return static_cast<std::size_t>(result);
  if (result == 0 || disconnected_) co_return stream_closed();
  co_return system_failure(-result, "send");
}

bool Socket::has_input() const {
  int waiting = 0;
  return ioctl(socket_.get(), FIONREAD, &waiting) == 0 && waiting > 0;
}

void Socket::disconnect() {
  if (std::exchange(disconnected_, true)) return;
  shutdown(socket_.get(), SHUT_RDWR);
  receiving_.cancel();
  sending_.cancel();
}

}  // namespace varve
