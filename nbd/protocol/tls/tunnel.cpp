#include "nbd/protocol/tls/tunnel.h"

#include <gnutls/gnutls.h>
#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <system_error>

#include "iouring/blocked_signals.h"
#include "nbd/protocol/tls/certificates.h"

namespace varve {

Result<std::shared_ptr<TlsTunnel>> TlsTunnel::start(TlsClientSession session, Descriptor local) {
  auto tunnel = std::make_shared<TlsTunnel>(std::move(session), std::move(local));
  try {
    const BlockedSignals blocked;
    tunnel->thread_ = std::thread(&TlsTunnel::run, tunnel.get());
  } catch (const std::system_error& refusal) {
    return system_failure(refusal.code().value(), "start a thread for TLS");
  }
  return tunnel;
}

TlsTunnel::~TlsTunnel() {
  ::shutdown(local_.get(), SHUT_RDWR);
  if (thread_.joinable()) thread_.join();
}

std::string TlsTunnel::failure() const {
  const std::scoped_lock lock(mutex_);
  return failure_;
}

void TlsTunnel::run() {
  while (!to_server_.has_ended && !(to_client_.has_ended && to_client_.waiting.empty())) {
    bool has_moved = read_from_client();
    has_moved = send_to_server() || has_moved;
    has_moved = read_from_server() || has_moved;
    has_moved = send_to_client() || has_moved;
    if (!has_moved && !await_sockets()) break;
  }
  if (to_server_.has_ended && !to_client_.has_ended) gnutls_bye(session_.get(), GNUTLS_SHUT_WR);
  ::shutdown(local_.get(), SHUT_RDWR);
}

bool TlsTunnel::read_from_client() {
  if (!to_server_.waiting.empty()) return false;
  const MutableBytes room = to_server_.buffer.bytes();
  const ssize_t count = ::recv(local_.get(), room.data(), room.size(), 0);
  if (count < 0 && errno == EAGAIN) return false;
  to_server_.has_ended = count <= 0;
  if (count > 0) to_server_.waiting = room.first(static_cast<std::size_t>(count));
  return true;
}

bool TlsTunnel::send_to_server() {
  Bytes& waiting = to_server_.waiting;
  const std::size_t before = waiting.size();
  while (!waiting.empty()) {
    const ssize_t count = gnutls_record_send(session_.get(), waiting.data(), waiting.size());
    if (count == GNUTLS_E_AGAIN || count == GNUTLS_E_INTERRUPTED) break;
    // After a failure, receiving gives the server's last bytes and then ends the tunnel.
    if (count < 0) ::shutdown(session_.socket().get(), SHUT_RDWR);
    waiting = count < 0 ? Bytes() : waiting.subspan(static_cast<std::size_t>(count));
  }
  return waiting.size() != before;
}

bool TlsTunnel::read_from_server() {
  if (!to_client_.waiting.empty() || to_client_.has_ended) return false;
  const MutableBytes room = to_client_.buffer.bytes();
  std::size_t filled = 0;
  ssize_t count = 1;
  while (count > 0 && filled < room.size()) {
    count = gnutls_record_recv(session_.get(), &room[filled], room.size() - filled);
    if (count > 0) filled += static_cast<std::size_t>(count);
  }
  to_client_.waiting = room.first(filled);
  const bool has_failed = count < 0 && gnutls_error_is_fatal(static_cast<int>(count)) != 0;
  to_client_.has_ended = count == 0 || has_failed;
  if (has_failed) {
    const std::scoped_lock lock(mutex_);
    failure_ = explain_tls_failure(session_.get(), static_cast<int>(count));
  }
  return filled > 0 || to_client_.has_ended;
}

bool TlsTunnel::send_to_client() {
  Bytes& waiting = to_client_.waiting;
  if (waiting.empty()) return false;
  const ssize_t count = ::send(local_.get(), waiting.data(), waiting.size(), MSG_NOSIGNAL);
  if (count < 0 && errno == EAGAIN) return false;
  to_client_.has_ended = to_client_.has_ended || count < 0;
  waiting = count < 0 ? Bytes() : waiting.subspan(static_cast<std::size_t>(count));
  return true;
}

bool TlsTunnel::await_sockets() const {
  const auto events_of = [](const Flow& incoming, const Flow& outgoing) {
    return static_cast<short>((incoming.waiting.empty() ? POLLIN : 0) |
                              (outgoing.waiting.empty() ? 0 : POLLOUT));
  };
  const short of_server = events_of(to_client_, to_server_);
  std::array<pollfd, 2> ends{{{local_.get(), events_of(to_server_, to_client_), 0},
                              {of_server == 0 ? -1 : session_.socket().get(), of_server, 0}}};
  ::poll(ends.data(), ends.size(), -1);
  return (ends[0].revents & POLLHUP) == 0 || to_server_.waiting.empty();
}

}  // namespace varve
