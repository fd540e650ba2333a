#include "nbd/client/control_client.h"

#include <libnbd.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <vector>

#include "nbd/client/secure_uri.h"
#include "nbd/wire/control.h"
#include "store/api/names.h"

namespace varve {

bool is_nbd_uri(std::string_view text) {
  const std::size_t end = text.find("://");
  const std::string_view scheme = text.substr(0, std::min(end, text.find('+')));
  return end != std::string_view::npos && (scheme == "nbd" || scheme == "nbds");
}

Result<ControlClient> ControlClient::create() {
  Result<NbdHandle> handle = create_handle();
  if (!handle) return failure_of(handle);
  return ControlClient(std::move(*handle));
}

Result<ControlClient> ControlClient::connect(const std::string& uri) {
  Result<ControlClient> client = create();
  if (!client) return failure_of(client);
  nbd_handle* handle = client->handle_.get();
  VARVE_TRY(connect_handle(handle, uri));
  const std::unique_ptr<char, void (*)(void*)> name(nbd_get_export_name(handle), std::free);
  if (name && *name != '\0') {
    return fail(Errc::invalid, "the URI {} names the export {}; leave that out to name the store",
                quote(uri), quote(name.get()));
  }
  VARVE_TRY(client->open_control_export());
  return client;
}

Result<ControlClient> ControlClient::adopt(const Descriptor& connected_socket) {
  Result<ControlClient> client = create();
  if (!client) return failure_of(client);
  VARVE_TRY(adopt_socket(client->handle_.get(), connected_socket));
  VARVE_TRY(client->open_control_export());
  return client;
}

Result<> ControlClient::open_control_export() {
  nbd_handle* handle = handle_.get();
  const std::string name(wire::kControlExport);
  const bool uses_tls = nbd_get_tls(handle) != LIBNBD_TLS_DISABLE;
  const bool opened = nbd_set_export_name(handle, name.c_str()) == 0 && nbd_opt_go(handle) == 0;
  if (!opened && nbd_get_errno() == ENOTSUP) {
    return fail(Errc::not_permitted,
                "the server takes commands over TLS, or on a Unix socket from users who may write "
                "the store's file, and never over plain TCP; use an nbds:// URI, or run this on "
                "its host as such a user");
  }
  if (!opened && nbd_get_errno() != ENOENT && uses_tls) {
    // In TLS 1.3 a client learns only now that its certificate was refused.
    return fail(Errc::io, "{}; {}", hung_up().value().message, kCredentialsFix);
  }
  if (!opened && nbd_get_errno() != ENOENT) return hung_up();

  // Some servers give their disk to any name, and a request would be written onto it. Only the
  // control export refuses a read that comes before a request.
  std::array<char, 512> sector{};
  if (opened && nbd_get_size(handle) == static_cast<std::int64_t>(wire::kControlReadBytes) &&
      nbd_pread(handle, sector.data(), sector.size(), 0, 0) != 0) {
    return nbd_get_errno() == EINVAL ? Result<>() : hung_up();
  }
  return fail(Errc::unsupported, "that NBD server is not Varve; give the URI of a 'varve serve'");
}

Result<> ControlClient::send(const std::string& request) {
  if (nbd_pwrite(handle_.get(), request.data(), request.size(), 0, 0) == 0) return {};
  return fail(Errc::closed, "the server did not take the command: {}", libnbd_reason());
}

Result<std::string> ControlClient::receive(
    const std::function<void(const std::string&)>& on_progress) {
  std::vector<std::byte> bytes(wire::kControlReadBytes);
  std::string message;
  while (nbd_pread(handle_.get(), bytes.data(), bytes.size(), 0, 0) == 0) {
    const std::optional<wire::ControlFrame> frame = wire::parse_control_frame(bytes);
    if (!frame) return fail(Errc::corrupt, "the server's reply makes no sense; is it Varve?");
    message += frame->text;
    if (!frame->is_last_piece) continue;
    if (frame->kind == wire::ControlFrame::Kind::reply) return message;
    on_progress(std::exchange(message, {}));
  }
  return fail(Errc::closed,
              "the server ended before it replied; see with 'varve stat' whether this took effect");
}

}  // namespace varve
