#include "nbd/tools/plugin/plugin_server.h"

#include <microhttpd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "iouring/listener.h"
#include "iouring/stop_signal.h"
#include "nbd/protocol/local/permission.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/supervisor.h"
#include "nbd/tools/plugin/plugin_protocol.h"

namespace varve {
namespace {

constexpr unsigned kMostPluginConnections = 256;
constexpr unsigned kPluginIdleSeconds = 300;

struct PluginContext {
  VolumeDriver& driver;
  const EventSink& report;
};

MHD_Result respond(MHD_Connection* connection, unsigned status, std::string body) {
  MHD_Response* const response =
      ::MHD_create_response_from_buffer(body.size(), body.data(), MHD_RESPMEM_MUST_COPY);
  if (response == nullptr) return MHD_NO;
  ::MHD_add_response_header(response, "Content-Type", "application/vnd.docker.plugins.v1+json");
  const MHD_Result queued = ::MHD_queue_response(connection, status, response);
  ::MHD_destroy_response(response);
  return queued;
}

MHD_Result refuse(MHD_Connection* connection, unsigned status, std::string cause) {
  return respond(connection, status, plugin_error_reply({Errc::invalid, std::move(cause)}));
}

bool comes_from_root(MHD_Connection* connection) {
  const MHD_ConnectionInfo* info =
      ::MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD);
  const std::optional<PeerCredentials> peer =
      info != nullptr ? credentials_of(info->connect_fd) : std::nullopt;
  return peer && peer->uid == 0;
}

/// Looks at the headers. `body` gets a place for the body if the request may go on.
MHD_Result begin_request(MHD_Connection* connection, std::string_view method, void*& body) {
  if (!comes_from_root(connection))
    return refuse(connection, MHD_HTTP_FORBIDDEN, "only root may use this plugin");
  if (method != "POST") return refuse(connection, MHD_HTTP_METHOD_NOT_ALLOWED, "use POST");
  const char* length = ::MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Content-Length");
  if (length != nullptr &&
      whole_number<std::size_t>(length).value_or(SIZE_MAX) > kMaxPluginRequestBytes) {
    return refuse(connection, MHD_HTTP_CONTENT_TOO_LARGE,
                  fmt::format("a request can have at most {} bytes", kMaxPluginRequestBytes));
  }
  body = std::make_unique<std::string>().release();
  return MHD_YES;
}

/// Called once for the headers, once for each part of the body, and once at the end.
MHD_Result handle_request(void* context, MHD_Connection* connection, const char* path,
                          const char* method, const char* /*version*/, const char* part,
                          std::size_t* part_size, void** state) {
  if (*state == nullptr) return begin_request(connection, method, *state);
  std::string& body = *static_cast<std::string*>(*state);
  if (*part_size > 0) {
    body.append(part, std::exchange(*part_size, 0));
    // No reply can be sent in the middle of a chunked body.
    return body.size() <= kMaxPluginRequestBytes ? MHD_YES : MHD_NO;
  }
  const PluginContext& plugin = *static_cast<PluginContext*>(context);
  const Result<std::string> reply = answer_plugin_request(plugin.driver, path, body);
  if (reply) return respond(connection, MHD_HTTP_OK, *reply);
  const Error& error = reply.error();
  // Engines ask whether a volume exists before they make it.
  if (std::string_view(path) != "/VolumeDriver.Get") {
    plugin.report(Severity::warning, fmt::format("{}: {}", quote(path), error.message));
  }
  return respond(
      connection,
      error.code == Errc::unsupported ? MHD_HTTP_NOT_FOUND : MHD_HTTP_INTERNAL_SERVER_ERROR,
      plugin_error_reply(error));
}

void end_request(void* /*context*/, MHD_Connection* /*connection*/, void** state,
                 MHD_RequestTerminationCode /*cause*/) {
  const std::unique_ptr<std::string> body(
      static_cast<std::string*>(std::exchange(*state, nullptr)));
}

Result<Descriptor> listen_for_root(const std::string& path) {
  const Result<Address> address = Address::unix_path(path);
  if (!address) return failure_of(address);
  std::error_code ignored;
  std::filesystem::create_directories(std::filesystem::path(path).parent_path(), ignored);
  VARVE_TRY(remove_leftover_socket(*address));
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  // The file gets the mode that the socket has when it is bound.
  if (!socket || ::fchmod(socket.get(), 0600) != 0 ||
      ::bind(socket.get(), address->data(), address->size()) != 0 ||
      ::listen(socket.get(), SOMAXCONN) != 0) {
    return system_failure(errno, "listen on", path);
  }
  return socket;
}

}  // namespace

Result<> serve_plugin(const DriverPlan& plan, const std::string& socket_path,
                      const std::function<void()>& on_ready) {
  if (::geteuid() != 0) return fail(Errc::not_permitted, "the plugin mounts, so run it as root");
  ignore_stray_signals();
  const sigset_t stops = stop_signals();
  ::pthread_sigmask(SIG_BLOCK, &stops, nullptr);
  VARVE_TRY(Session(plan.store, Need::inspect).call(ListRequest{}));
  Result<VolumeRecords> records = VolumeRecords::open(plan.state);
  if (!records) return failure_of(records);
  VolumeDriver driver(plan, std::move(*records));
  const Result<Descriptor> socket = listen_for_root(socket_path);
  if (!socket) return failure_of(socket);

  PluginContext context{driver, plan.report};
  MHD_Daemon* const daemon = ::MHD_start_daemon(
      MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, nullptr, nullptr, handle_request, &context,
      MHD_OPTION_LISTEN_SOCKET, socket->get(), MHD_OPTION_NOTIFY_COMPLETED, end_request, nullptr,
      MHD_OPTION_CONNECTION_LIMIT, kMostPluginConnections, MHD_OPTION_CONNECTION_TIMEOUT,
      kPluginIdleSeconds, MHD_OPTION_END);
  if (daemon != nullptr) {
    on_ready();
    report_ready();
    int number = 0;
    ::sigwait(&stops, &number);
    ::MHD_quiesce_daemon(daemon);  // Leaves the socket for us to close.
    ::MHD_stop_daemon(daemon);
  }
  ::unlink(socket_path.c_str());
  return daemon != nullptr ? Result<>() : fail(Errc::io, "cannot start the plugin's HTTP server");
}

}  // namespace varve
