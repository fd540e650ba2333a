#include "nbd/client/control_client.h"

#include <libnbd.h>
#include <poll.h>

#include <array>
#include <cerrno>
#include <vector>

#include "nbd/protocol/wire/control.h"
#include "store/api/names.h"

namespace varve {

bool is_nbd_uri(std::string_view text) {
  const std::size_t end = text.find("://");
  const std::string_view scheme = text.substr(0, std::min(end, text.find('+')));
  return end != std::string_view::npos && (scheme == "nbd" || scheme == "nbds");
}

Result<ControlClient> ControlClient::connect(const std::string& address, Timeout timeout) {
  Result<NbdHandle> handle = create_handle();
  if (!handle) return failure_of(handle);
  ControlClient client(std::move(*handle));
  client.timeout_ = timeout;
  client.is_remote_ = true;
  VARVE_TRY(connect_handle(client.handle_, address, timeout));
  client.named_export_ = export_name_of(client.handle_.get());
  VARVE_TRY(client.open_control_export());
  return client;
}

Result<ControlClient> ControlClient::adopt(const Descriptor& connected_socket) {
  Result<NbdHandle> handle = create_handle();
  if (!handle) return failure_of(handle);
  ControlClient client(std::move(*handle));
  VARVE_TRY(adopt_socket(client.handle_.get(), connected_socket));
  VARVE_TRY(client.open_control_export());
  return client;
}

Result<> ControlClient::open_control_export() {
  nbd_handle* handle = handle_.get();
  const std::string name(wire::kControlExport);
  const bool negotiates = nbd_set_export_name(handle, name.c_str()) == 0;
  const Result<int> refusal = negotiates ? enter_export(handle, timeout_) : ENOENT;
  VARVE_TRY(refusal);
  if (*refusal == ENOTSUP) {
    return fail(
        Errc::not_permitted,
        "the server accepts commands only from users whom its access rules name, if it has any, "
        "and only over TLS, or on a Unix socket from users who may write the store's file, and "
        "never over plain TCP; "
        "use an nbds:// URI, or run this on its host as such a user");
  }
  if (*refusal != 0 && *refusal != ENOENT) return hung_up();

  // Some servers give their disk to any name, and a request would be written onto it. Only the
  // control export refuses a read that comes before a request.
  std::array<char, 512> sector{};
  if (*refusal == 0 && nbd_get_size(handle) == static_cast<std::int64_t>(wire::kControlReadBytes)) {
    const Result<int> number = await(nbd_aio_pread(handle, sector.data(), sector.size(), 0, {}, 0));
    VARVE_TRY(number);
    if (*number == EINVAL) return {};
  }
  return fail(Errc::unsupported, "that NBD server is not Varve; give the URI of a 'varve serve'");
}

Result<int> ControlClient::await(std::int64_t cookie, Instant since) {
  Result<int> number = await_request(handle_.get(), cookie, timeout_, since);
  if (!number) handle_.reset();
  return number;
}

bool ControlClient::has_hung_up() const {
  if (!handle_) return true;
  pollfd connection{nbd_aio_get_fd(handle_.get()), POLLRDHUP, 0};
  return ::poll(&connection, 1, 0) == 1;
}

std::int64_t ControlClient::start_read(std::size_t bytes) {
  frame_.resize(bytes);
  return nbd_aio_pread(handle_.get(), frame_.data(), bytes, 0, {}, 0);
}

Result<> ControlClient::post(std::string_view request) {
  // Most replies are short, and both sides clear all of the room that a read gives them.
  constexpr std::size_t kFirstReadBytes = 4 * kKiB;
  request_.assign(request.begin(), request.end());
  const std::int64_t write =
      nbd_aio_pwrite(handle_.get(), request_.data(), request_.size(), 0, {}, 0);
  const std::int64_t read = write < 0 ? write : start_read(kFirstReadBytes);
  if (read < 0) return connection_lost();
  posted_ = {write, read, std::chrono::steady_clock::now()};
  return {};
}

Result<> ControlClient::send(const std::string& request) {
  if (has_hung_up()) {
    return fail(Errc::closed, "the server did not take the command: it has hung up");
  }
  const Result<int> number =
      await(nbd_aio_pwrite(handle_.get(), request.data(), request.size(), 0, {}, 0));
  if (!number && is_remote_) send_error_ = number.error();
  if (number == 0 || send_error_) return {};
  return fail(Errc::closed, "the server did not take the command: {}",
              number ? libnbd_reason() : number.error().message);
}

Result<std::string> ControlClient::receive(
    const std::function<void(const std::string&)>& on_progress) {
  const auto next_frame = [this]() -> Result<int> {
    const std::optional<Posted> posted = std::exchange(posted_, {});
    if (!posted) return await(start_read(wire::kControlReadBytes));
    Result<int> taken = await(posted->write, posted->time);
    return taken == 0 ? await(posted->read, posted->time) : taken;
  };
  std::string message;
  Result<int> number;
  if (send_error_) number = Failure(*send_error_);
  while (number && (number = next_frame()) == 0) {
    const std::optional<wire::ControlFrame> frame = wire::parse_control_frame(frame_);
    if (!frame)
      return fail(
          Errc::corrupt,
          "the server's reply is not a valid control message; check that it is a Varve server");
    message += frame->text;
    if (!frame->is_last_piece) continue;
    if (frame->kind == wire::ControlFrame::Kind::reply) return message;
    on_progress(std::exchange(message, {}));
  }
  if (timeout_ && !number) return failure_of(number);
  return fail(Errc::closed,
              "the server ended before it replied; use 'varve stat' to see whether the command "
              "took effect");
}

}  // namespace varve
