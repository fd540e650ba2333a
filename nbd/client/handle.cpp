#include "nbd/client/handle.h"

#include <fcntl.h>
#include <libnbd.h>

#include <cerrno>
#include <cstdlib>

#include "iouring/socket.h"
#include "nbd/client/secure_uri.h"
#include "store/api/names.h"

namespace varve {
namespace {

void close_handle(nbd_handle* handle) {
  // DISC would tell the server to carry out requests that have been given up.
  if (nbd_aio_is_ready(handle) == 1 && nbd_aio_in_flight(handle) == 0)
    nbd_aio_disconnect(handle, 0);
  nbd_close(handle);
}

/// Fails with Errc::closed.
Result<> poll_until(nbd_handle* handle, Timeout timeout, const std::function<bool()>& is_done) {
  while (!is_done()) {
    const int events = nbd_poll(handle, timeout ? static_cast<int>(timeout->count()) : -1);
    if (events < 0) return hung_up();
    if (events == 0 && timeout) {
      return fail(Errc::closed, "the server did not answer within {:g} s",
                  std::chrono::duration<double>(*timeout).count());
    }
  }
  return {};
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

Result<> connect_handle(nbd_handle* handle, const std::string& uri, Timeout timeout) {
  const Result<SecureUri> secure = prepare_credentials(handle, uri);
  if (!secure) return failure_of(secure);
  if (nbd_aio_connect_uri(handle, secure->text.c_str()) == 0) {
    Result<> waited =
        poll_until(handle, timeout, [handle] { return nbd_aio_is_connecting(handle) == 0; });
    if (!waited && nbd_aio_is_connecting(handle) == 1) return waited;
    if (nbd_aio_is_negotiating(handle) == 1 || nbd_aio_is_ready(handle) == 1) {
      notice_silence(nbd_aio_get_fd(handle));
      return {};
    }
  }
  const bool is_absent = nbd_get_errno() == ECONNREFUSED || nbd_get_errno() == ENOENT;
  return fail(Errc::io, "cannot connect to {}: {}; {}", quote(uri), libnbd_reason(),
              secure->uses_tls && !is_absent ? kCredentialsFix : "is the server running?");
}

Result<int> enter_export(nbd_handle* handle, Timeout timeout) {
  // libnbd may call back until it frees its share, also after a timeout.
  using Verdict = std::shared_ptr<int>;
  const Verdict verdict = std::make_shared<int>(ENOTCONN);
  const nbd_completion_callback note{
      .callback =
          // NOLINTNEXTLINE(readability-non-const-parameter): the type is libnbd's.
      [](void* share, int* error) {
        **static_cast<Verdict*>(share) = *error;
        return 1;
      },
      .user_data = std::make_unique<Verdict>(verdict).release(),
      .free = [](void* share) { std::default_delete<Verdict>()(static_cast<Verdict*>(share)); }};
  if (nbd_aio_opt_go(handle, note) != 0) return hung_up();
  VARVE_TRY(poll_until(handle, timeout, [handle] { return nbd_aio_is_connecting(handle) == 0; }));
  if (nbd_aio_is_ready(handle) == 1) return 0;
  if (nbd_aio_is_negotiating(handle) == 1) return *verdict;
  return hung_up();
}

Result<int> await_request(nbd_handle* handle, std::int64_t cookie, Timeout timeout) {
  int state = cookie < 0 ? -1 : 0;
  VARVE_TRY(poll_until(handle, timeout, [&] {
    if (state == 0) state = nbd_aio_command_completed(handle, static_cast<std::uint64_t>(cookie));
    return state != 0;
  }));
  if (state == 1) return 0;
  const int number = nbd_get_errno();
  if (nbd_aio_is_dead(handle) == 1 || nbd_aio_is_closed(handle) == 1 || number == ESHUTDOWN ||
      number == ENOTCONN) {
    return fail(Errc::closed, "the connection to the server was lost");
  }
  return number == 0 ? EIO : number;
}

std::string export_name_of(nbd_handle* handle) {
  const std::unique_ptr<char, void (*)(void*)> name(nbd_get_export_name(handle), std::free);
  return name ? name.get() : "";
}

Result<> adopt_socket(nbd_handle* handle, const Descriptor& connected_socket) {
  const int copy = ::fcntl(connected_socket.get(), F_DUPFD_CLOEXEC, 0);  // libnbd closes it.
  if (copy < 0) return system_failure(errno, "use the server's socket");
  if (nbd_connect_socket(handle, copy) != 0) return hung_up();
  return {};
}

}  // namespace varve
