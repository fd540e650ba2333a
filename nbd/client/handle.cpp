#include "nbd/client/handle.h"

#include <fcntl.h>
#include <libnbd.h>

#include <cerrno>

#include "iouring/socket.h"
#include "nbd/client/secure_uri.h"
#include "store/api/names.h"

namespace varve {
namespace {

void close_handle(nbd_handle* handle) {
  if (nbd_aio_is_ready(handle) == 1) nbd_aio_disconnect(handle, 0);
  nbd_close(handle);
}

}  // namespace

std::string libnbd_reason() {
  const char* error = nbd_get_error();
  const std::string_view text = error == nullptr ? "" : error;
  const std::size_t colon = text.find(": ");
  const std::string quoted = quote(colon == std::string_view::npos ? text : text.substr(colon + 2));
  return quoted.substr(1, quoted.size() - 2);
}

Failure hung_up() { return fail(Errc::closed, "the server hung up: {}", libnbd_reason()); }

Result<NbdHandle> create_handle() {
  NbdHandle handle(nbd_create(), close_handle);
  if (!handle || nbd_set_opt_mode(handle.get(), true) != 0) {
    return fail(Errc::io, "cannot set up libnbd: {}", libnbd_reason());
  }
  return handle;
}

Result<> connect_handle(nbd_handle* handle, const std::string& uri) {
  const Result<SecureUri> secure = prepare_credentials(handle, uri);
  if (!secure) return failure_of(secure);
  if (nbd_connect_uri(handle, secure->text.c_str()) == 0) {
    notice_silence(nbd_aio_get_fd(handle));
    return {};
  }
  const bool is_absent = nbd_get_errno() == ECONNREFUSED || nbd_get_errno() == ENOENT;
  return fail(Errc::io, "cannot connect to {}: {}; {}", quote(uri), libnbd_reason(),
              secure->uses_tls && !is_absent ? kCredentialsFix : "is the server running?");
}

Result<> adopt_socket(nbd_handle* handle, const Descriptor& connected_socket) {
  const int copy = ::fcntl(connected_socket.get(), F_DUPFD_CLOEXEC, 0);  // libnbd closes it.
  if (copy < 0) return system_failure(errno, "use the server's socket");
  if (nbd_connect_socket(handle, copy) != 0) return hung_up();
  return {};
}

}  // namespace varve
