#include "nbd/client/handle.h"

#include <fcntl.h>
#include <libnbd.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>
#include <cstdlib>

#include "iouring/ceph/rbd_image.h"
#include "iouring/socket.h"
#include "nbd/client/secure_uri.h"
#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/tls/client_session.h"
#include "nbd/protocol/tls/tunnel.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/negotiation.h"
#include "nbd/protocol/wire/protocol.h"
#include "store/api/names.h"

namespace varve {
namespace {

/// The kernel completes a connection also for a server that is suspended, or cannot start.
constexpr std::chrono::milliseconds kGreetingTime = std::chrono::minutes(1);

constexpr std::chrono::milliseconds kLongestTlsSilence{40'000};

/// Fails with Errc::closed.
Result<> poll_until(nbd_handle* handle, Timeout timeout, const std::function<bool()>& is_done,
                    Instant heard = std::chrono::steady_clock::now()) {
  while (!is_done()) {
    const std::chrono::milliseconds left =
        timeout ? std::max(std::chrono::ceil<std::chrono::milliseconds>(
                               heard + *timeout - std::chrono::steady_clock::now()),
                           std::chrono::milliseconds(0))
                : std::chrono::milliseconds(-1);
    // nbd_poll() would start its timeout again at each of the program's own signals.
    const unsigned direction = nbd_aio_get_direction(handle);
    const int events = ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
                       ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
    pollfd socket{nbd_aio_get_fd(handle), static_cast<short>(events), 0};
    if (socket.fd < 0 || events == 0) return connection_lost();
    const int ready = ::poll(&socket, 1, static_cast<int>(left.count()));
    if (ready < 0 && errno == EINTR) continue;
    if (ready == 0 && timeout) return stayed_silent(*timeout);
    // Reading comes first, because a server may wait for that before it takes more.
    const bool reads = (events & POLLIN) != 0 && socket.revents != POLLOUT;
    if ((reads ? nbd_aio_notify_read(handle) : nbd_aio_notify_write(handle)) < 0) return hung_up();
    heard = std::chrono::steady_clock::now();
  }
  return {};
}

/// Waits until the connection that has been begun is in negotiation, or past it.
Result<> finish_connecting(nbd_handle* handle, bool has_begun, Timeout timeout) {
  if (has_begun) {
    Result<> waited =
        poll_until(handle, timeout, [handle] { return nbd_aio_is_connecting(handle) == 0; });
    if (!waited && nbd_aio_is_connecting(handle) == 1) return waited;
    if (nbd_aio_is_negotiating(handle) == 1 || nbd_aio_is_ready(handle) == 1) return {};
  }
  if (nbd_get_errno() == EACCES) {
    return fail(
        Errc::not_permitted,
        "this user may not open the socket; use sudo, or join the group that owns the socket");
  }
  return fail(Errc::io, "{}; is the server running?", libnbd_reason());
}

Result<> connect_plainly(nbd_handle* handle, const std::string& uri, Timeout timeout) {
  VARVE_TRY(finish_connecting(handle, nbd_aio_connect_uri(handle, uri.c_str()) == 0, timeout));
  enable_keepalive(nbd_aio_get_fd(handle));
  return {};
}

Result<> connect_by_path(nbd_handle* handle, const std::string& path, Timeout timeout) {
  struct stat status{};
  if (!is_rbd_path(path) && ::stat(path.c_str(), &status) != 0) {
    return system_failure(errno, "find the store or the socket", path);
  }
  if (S_ISSOCK(status.st_mode)) {
    return finish_connecting(handle, nbd_aio_connect_unix(handle, path.c_str()) == 0, timeout);
  }
  const Descriptor socket = find_server(path);
  if (!socket) {
    return fail(Errc::io, "no server that this user can reach has {} open; start 'varve serve'",
                quote_path(path));
  }
  const int copy = ::fcntl(socket.get(), F_DUPFD_CLOEXEC, 0);  // libnbd closes it.
  if (copy < 0) return system_failure(errno, "use the server's socket");
  return finish_connecting(handle, nbd_aio_connect_socket(handle, copy) == 0, timeout);
}

/// Connects the handle to a session in which the server has greeted with these flags.
Result<> enter_tunnel(NbdHandle& handle, TlsClientSession session, std::uint16_t flags,
                      Timeout timeout) {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends.data()) != 0) {
    return system_failure(errno, "make a socket for TLS");
  }
  Descriptor local(ends[1]);
  // libnbd answers the greeting at once. The server has had its flags already, so they are dropped.
  wire::Message greeting;
  wire::append(greeting, wire::kGreetingMagic, wire::kOptionMagic, flags);
  ::send(local.get(), greeting.data(), greeting.size(), MSG_NOSIGNAL);
  const bool has_begun = nbd_aio_connect_socket(handle.get(), ends[0]) == 0;  // libnbd closes it.
  std::array<std::byte, wire::kClientFlagsBytes> answer{};
  while (has_begun && ::recv(local.get(), answer.data(), answer.size(), 0) < 0) {
    if (nbd_poll(handle.get(), -1) < 0) return hung_up();
  }

  Result<std::shared_ptr<TlsTunnel>> tunnel =
      TlsTunnel::start(std::move(session), std::move(local));
  VARVE_TRY(tunnel);
  handle.get_deleter().tunnel = *tunnel;
  Result<> connected = finish_connecting(handle.get(), has_begun, timeout);
  if (connected || connected.error().code != Errc::io) return connected;
  // In TLS 1.3 a client learns only now that its certificate was refused.
  const std::string cause = (*tunnel)->failure();
  return fail(Errc::io, "TLS failed ({}); {}", cause.empty() ? libnbd_reason() : cause,
              kCredentialsFix);
}

/// Sends the option STARTTLS.
/// The socket is past the greeting and the client's flags, and has had no option yet. On success
/// the session has it, and is past its handshake.
Result<> start_tls(TlsClientSession& session, Descriptor socket,
                   std::chrono::milliseconds timeout) {
  wire::Message request;
  wire::append(request, wire::kOptionMagic, wire::Option::start_tls, std::uint32_t{0});
  wire::Message consent;
  wire::append(consent, wire::kOptionReplyMagic, wire::Option::start_tls, wire::OptionReply::ack,
               std::uint32_t{0});
  const Failure gone = fail(Errc::io, "the server hung up before TLS began");
  if (::send(socket.get(), request.data(), request.size(), MSG_NOSIGNAL) != std::ssize(request)) {
    return gone;
  }
  // Nothing behind the reply is read here, so no plain text can pass for the server's.
  wire::Message reply(consent.size());
  for (MutableBytes left = reply; !left.empty();) {
    VARVE_TRY(await_server(socket, POLLIN, timeout));
    const ssize_t count = ::recv(socket.get(), left.data(), left.size(), 0);
    if (count == 0 || (count < 0 && errno != EAGAIN)) return gone;
    if (count > 0) left = left.subspan(static_cast<std::size_t>(count));
  }
  if (reply != consent)
    return fail(Errc::io,
                "the server does not offer TLS; start it with --tls-psk or --tls-certificates");
  return session.handshake(std::move(socket), timeout);
}

Result<> connect_securely(NbdHandle& handle, const std::string& plain_uri,
                          const TlsClientSettings& settings, Timeout timeout) {
  Result<TlsClientSession> session = TlsClientSession::create(settings);
  if (!session) return failure_of(session);
  // This handle only finds the server and takes its greeting. It sends no option.
  const Result<NbdHandle> opener = create_handle();
  if (!opener) return failure_of(opener);
  nbd_set_request_structured_replies(opener->get(), false);
  VARVE_TRY(connect_plainly(opener->get(), plain_uri, timeout));
  const auto flags = static_cast<std::uint16_t>(nbd_get_handshake_flags(opener->get()));
  if (nbd_aio_is_negotiating(opener->get()) != 1 ||
      (flags & wire::handshake_flag::kFixedNewstyle) == 0) {
    return fail(Errc::io, "the server speaks an old form of NBD, which has no TLS");
  }
  Descriptor socket(::fcntl(nbd_aio_get_fd(opener->get()), F_DUPFD_CLOEXEC, 0));
  if (!socket) return system_failure(errno, "use the server's socket");
  VARVE_TRY(start_tls(*session, std::move(socket), timeout.value_or(kLongestTlsSilence)));
  nbd_set_export_name(handle.get(), export_name_of(opener->get()).c_str());
  return enter_tunnel(handle, std::move(*session), flags, timeout);
}

}  // namespace

void NbdCloser::operator()(nbd_handle* handle) {
  // DISC would tell the server to carry out requests that have been given up.
  if (nbd_aio_is_ready(handle) == 1 && nbd_aio_in_flight(handle) == 0) {
    nbd_aio_disconnect(handle, 0);
  }
  nbd_close(handle);
  tunnel.reset();
}

std::string libnbd_reason() {
  const char* error = nbd_get_error();
  const std::string_view text = error == nullptr ? "" : error;
  const std::size_t colon = text.find(": ");
  const std::string quoted = quote(colon == std::string_view::npos ? text : text.substr(colon + 2));
  return quoted.substr(1, quoted.size() - 2);
}

Failure hung_up() { return fail(Errc::closed, "the server hung up: {}", libnbd_reason()); }

Failure connection_lost() { return fail(Errc::closed, "the connection to the server was lost"); }

Result<NbdHandle> create_handle() {
  NbdHandle handle(nbd_create());
  if (!handle || nbd_set_opt_mode(handle.get(), true) != 0) {
    return fail(Errc::io, "cannot set up libnbd: {}", libnbd_reason());
  }
  return handle;
}

Result<> connect_handle(NbdHandle& handle, const std::string& address, Timeout timeout) {
  timeout = timeout.value_or(kGreetingTime);
  if (address.find("://") == std::string::npos)
    return connect_by_path(handle.get(), address, timeout);
  const Result<SecureUri> secure = parse_secure_uri(address);
  VARVE_TRY(secure);
  Result<> connected = secure->tls ? connect_securely(handle, secure->plain, *secure->tls, timeout)
                                   : connect_plainly(handle.get(), secure->plain, timeout);
  if (connected) return {};
  const Error& error = connected.error();
  if (error.code == Errc::closed || error.code == Errc::invalid) return connected;
  return fail(error.code, "cannot connect to {}: {}", quote(address), error.message);
}

Result<int> enter_export(nbd_handle* handle, Timeout timeout) {
  // libnbd may call back until it frees its share, also after a timeout.
  using Verdict = std::shared_ptr<int>;
  const Verdict verdict = std::make_shared<int>(ENOTCONN);
  const nbd_completion_callback on_reply{
      .callback =
          // NOLINTNEXTLINE(readability-non-const-parameter): the type is libnbd's.
      [](void* share, int* error) {
        // libnbd reports ENOTSUP for a policy too, but sets its own error number only for TLS.
        const bool needs_tls = *error == ENOTSUP && nbd_get_errno() == ENOTSUP;
        **static_cast<Verdict*>(share) = needs_tls ? ENOKEY : *error;
        return 1;
      },
      .user_data = std::make_unique<Verdict>(verdict).release(),
      .free = [](void* share) { std::default_delete<Verdict>()(static_cast<Verdict*>(share)); }};
  if (nbd_aio_opt_go(handle, on_reply) != 0) return hung_up();
  VARVE_TRY(poll_until(handle, timeout, [handle] { return nbd_aio_is_connecting(handle) == 0; }));
  if (nbd_aio_is_ready(handle) == 1) return 0;
  if (*verdict == ENOKEY) {
    return fail(
        Errc::not_permitted,
        "the server requires TLS; use an nbds:// URI with tls-psk-file or tls-certificates");
  }
  if (nbd_aio_is_negotiating(handle) == 1) return *verdict;
  return hung_up();
}

Result<int> await_request(nbd_handle* handle, std::int64_t cookie, Timeout timeout, Instant since) {
  int state = cookie < 0 ? -1 : 0;
  VARVE_TRY(poll_until(
      handle, timeout,
      [&] {
        if (state == 0)
          state = nbd_aio_command_completed(handle, static_cast<std::uint64_t>(cookie));
        return state != 0;
      },
      since));
  if (state == 1) return 0;
  const int number = nbd_get_errno();
  if (nbd_aio_is_dead(handle) == 1 || nbd_aio_is_closed(handle) == 1 || number == ESHUTDOWN ||
      number == ENOTCONN) {
    return connection_lost();
  }
  return number == 0 ? EIO : number;
}

std::optional<std::string> take_text(char* text) {
  const std::unique_ptr<char, void (*)(void*)> owned(text, std::free);
  return owned ? std::optional<std::string>(text) : std::nullopt;
}

std::string export_name_of(nbd_handle* handle) {
  return take_text(nbd_get_export_name(handle)).value_or("");
}

Result<> adopt_socket(nbd_handle* handle, const Descriptor& connected_socket) {
  VARVE_TRY(await_server(connected_socket, POLLIN, kGreetingTime));
  const int copy = ::fcntl(connected_socket.get(), F_DUPFD_CLOEXEC, 0);  // libnbd closes it.
  if (copy < 0) return system_failure(errno, "use the server's socket");
  if (nbd_connect_socket(handle, copy) == 0) return {};
  return fail(Errc::closed,
              "{}; it is stopping, or it has too many connections, which its log would show",
              hung_up().value().message);
}

}  // namespace varve
