#include "nbd/tools/attach/export_watch.h"

#include <fcntl.h>
#include <libnbd.h>
#include <sys/socket.h>

#include <algorithm>

#include "iouring/small_file.h"
#include "nbd/client/control_client.h"
#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/wire/protocol.h"
#include "store/api/names.h"

namespace varve {
namespace {

constexpr std::chrono::seconds kServerSilence{30};

Result<> reach_server(NbdHandle& handle, const std::string& store) {
  if (!is_nbd_uri(store)) {
    const Descriptor socket = find_server(store);
    if (!socket) return fail(Errc::closed, "no server has {} open", quote_path(store));
    return adopt_socket(handle.get(), socket);
  }
  if (Result<> connected = connect_handle(handle, store, kServerSilence); !connected) {
    if (connected.error().code == Errc::invalid) return connected;
    return fail(Errc::closed, "{}", connected.error().message);
  }
  if (export_name_of(handle.get()).empty()) return {};
  return fail(Errc::invalid, "the URI {} names an export; give that as the second argument",
              quote(store));
}

Result<NbdHandle> open_export(const std::string& store, std::string_view prefix,
                              const std::string& name) {
  Result<NbdHandle> handle = create_handle();
  if (!handle) return handle;
  nbd_handle* nbd = handle->get();
  // The kernel knows only simple replies.
  nbd_set_request_structured_replies(nbd, false);
  nbd_set_full_info(nbd, true);
  VARVE_TRY(reach_server(*handle, store));
  nbd_set_export_name(nbd, (std::string(prefix) + name).c_str());
  const Result<int> refusal = enter_export(nbd, kServerSilence);
  VARVE_TRY(refusal);
  if (*refusal == 0) return handle;
  if (*refusal == ENOENT) {
    return fail(Errc::not_found,
                "the store has no export {}; 'varve list' and 'varve stat' show them", quote(name));
  }
  return fail(Errc::not_permitted,
              "the server does not let this client open {}; its log says if another has it "
              "exclusively, or this one was evicted",
              quote(name));
}

std::string prefix_for(const std::string& writer_id) {
  return writer_id.empty() ? "" : fmt::format("{}{}/", wire::kWriterExportPrefix, writer_id);
}

std::uint16_t flags_of(nbd_handle* handle) {
  namespace flag = wire::export_flag;
  std::uint16_t flags = flag::kHasFlags;
  for (const auto& [bit, has] :
       {std::pair{flag::kReadOnly, &nbd_is_read_only}, std::pair{flag::kFlush, &nbd_can_flush},
        std::pair{flag::kFua, &nbd_can_fua}, std::pair{flag::kTrim, &nbd_can_trim},
        std::pair{flag::kWriteZeroes, &nbd_can_zero},
        std::pair{flag::kMultiConn, &nbd_can_multi_conn}}) {
    if (has(handle) == 1) flags |= bit;
  }
  return flags;
}

}  // namespace

Result<> check_continues(const wire::ExportState& before, const wire::ExportState& now,
                         bool writes) {
  const Continuity& was = before.continuity;
  const Continuity& is = now.continuity;
  const char* cause = nullptr;
  if (is.store != was.store || is.volume != was.volume || is.nonce != was.nonce) {
    cause = "the export's name now refers to a different volume or snapshot";
  } else if (was.nonce != 0) {
    return {};
  } else if (is.incarnation < was.incarnation) {
    cause = "the store has been replaced by an older copy";
  } else if (is.incarnation != was.incarnation && !now.earlier_incarnations.empty() &&
             std::ranges::count(now.earlier_incarnations, was.incarnation) == 0) {
    cause = "the store has been replaced by an older copy, or opened too often to rule that out";
  } else if (is.resets != was.resets) {
    cause = "the volume has been rolled back, aborted, shrunk or taken over";
  } else if (writes && is.crashes != was.crashes) {
    cause = "the server crashed, and may have lost writes that were not flushed";
  } else if (writes && is.incarnation == was.incarnation && is.handovers != was.handovers) {
    cause = "another client has had the volume meanwhile";
  } else if (writes && now.is_read_only) {
    cause = "the store is now read-only";
  }
  return cause == nullptr ? Result<>() : fail(Errc::corrupt, "{}", cause);
}

Result<ExportWatch> ExportWatch::open(const std::string& store, const std::string& name) {
  Result<NbdHandle> handle = open_export(store, wire::kWatchExportPrefix, name);
  if (!handle) return failure_of(handle);
  ExportWatch watch(store, std::move(*handle));
  watch.start_reading(0);
  VARVE_TRY(watch.finish_reading());
  watch.name_ = take_text(nbd_get_canonical_export_name(watch.handle_.get())).value_or("");
  watch.name_.erase(0, wire::kWatchExportPrefix.size());
  watch.address_ = name.starts_with('+')
                       ? wire::with_volume_id(watch.state_.continuity.volume, watch.name_)
                       : watch.name_;
  return watch;
}

bool ExportWatch::is_direct() const {
  if (!is_nbd_uri(store_)) return true;
  ucred listener{};
  socklen_t size = sizeof listener;
  // Over TCP the process id is 0, which has no name.
  return ::getsockopt(event_descriptor(), SOL_SOCKET, SO_PEERCRED, &listener, &size) == 0 &&
         program_of(listener.pid) == "varve";
}

Result<bool> ExportWatch::fence(const std::string& writer_id) const {
  const Result<NbdHandle> handle = open_export(store_, prefix_for(writer_id), address_);
  if (!handle && handle.error().code != Errc::not_found) return failure_of(handle);
  return handle.has_value();
}

Result<std::vector<Descriptor>> ExportWatch::open_sockets(std::size_t count,
                                                          const std::string& writer_id,
                                                          bool writes) {
  std::vector<Descriptor> sockets;
  std::string prefix = writes ? prefix_for(writer_id) : std::string(wire::kReadOnlyExportPrefix);
  while (sockets.size() < count) {
    Result<NbdHandle> handle = open_export(store_, prefix, address_);
    // A server of the first release does not know that prefix.
    if (!handle && handle.error().code == Errc::not_found && !writes &&
        !std::exchange(prefix, "").empty())
      continue;
    if (!handle) return failure_of(handle);
    export_flags_ = flags_of(handle->get());
    sockets.emplace_back(::fcntl(nbd_aio_get_fd(handle->get()), F_DUPFD_CLOEXEC, 0));
    if (!sockets.back()) return system_failure(errno, "keep a socket");
    nbd_close(handle->release());  // Without the request that would end the session.
  }
  // This connection is older than the sockets. If it still answers, they lead to the same server.
  start_reading(0);
  VARVE_TRY(finish_reading());
  return sockets;
}

void ExportWatch::start_reading(std::uint64_t offset) {
  request_ = nbd_aio_pread(handle_.get(), buffer_.data(), buffer_.size(), offset, {}, 0);
}

Result<> ExportWatch::finish_reading() {
  const Result<int> error = await_request(handle_.get(), request_, kServerSilence);
  VARVE_TRY(error);
  if (*error != 0) return fail(Errc::closed, "the server has closed the export");
  const std::optional<wire::ExportState> state = wire::parse_export_state(buffer_);
  if (!state) return fail(Errc::unsupported, "that NBD server is not Varve; use nbd-client");
  state_ = *state;
  return {};
}

int ExportWatch::event_descriptor() const { return nbd_aio_get_fd(handle_.get()); }

Result<> ExportWatch::take_update() {
  return finish_reading().map([this] { request_update(); });
}

}  // namespace varve
