#include "nbd/client/start_tls.h"

#include <poll.h>
#include <sys/socket.h>

#include <cerrno>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/protocol.h"

namespace varve {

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
  if (reply != consent) return fail(Errc::io, "the server does not offer TLS; give it credentials");
  return session.shake_hands(std::move(socket), timeout);
}

}  // namespace varve
