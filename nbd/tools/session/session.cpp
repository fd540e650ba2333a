#include "nbd/tools/session/session.h"

#include "nbd/protocol/local/control_socket.h"

namespace varve {

Session::~Session() {
  if (local_) std::ignore = local_->close();
}

Result<TimelineStat> Session::read_timeline(const StatRequest& request) {
  Result<TimelineStat> whole = call<StatRequest, TimelineStat>(request);
  while (whole && whole->next) {
    Result<TimelineStat> page = call<StatRequest, TimelineStat>(*whole->next);
    VARVE_TRY(page);
    std::ranges::move(page->snapshots, std::back_inserter(whole->snapshots));
    page->snapshots = std::move(whole->snapshots);
    whole = std::move(page);
  }
  return whole;
}

Result<std::string> Session::exchange(const std::string& request, const OnProgress& on_progress) {
  // The headers of a call's WRITE and READ, of their replies, and of its frame.
  constexpr std::size_t kCallOverheadBytes = 140;
  VARVE_TRY(deliver(request));
  Result<std::string> reply =
      local_ ? local_->execute(request, on_progress) : server_->receive(on_progress);
  if (reply) control_bytes_ += kCallOverheadBytes + request.size() + reply->size();
  return reply;
}

/// Ends with the request at a server, or with the store open in this process.
Result<> Session::deliver(const std::string& request) {
  constexpr std::chrono::seconds kLimit{60};
  for (const RetryTimer retry;;) {
    Result<> ready = reach();
    if (ready && !local_) ready = server_->send(request);
    if (ready) return {};

    // A server that hangs up is stopping, or has too many commands. It has not seen this one.
    server_.reset();
    const bool again = ready.error().code == Errc::closed
                           ? retry.wait(kLimit)
                           : is_worth_retrying(ready.error(), retry, kLimit);
    if (again) continue;
    if (ready.error().code != Errc::busy) return failure_of(ready);
    return fail(Errc::busy, "{}, or give the URI of its server if that runs in another container",
                ready.error().message);
  }
}

Result<> Session::reach() {
  if (server_ || local_) return {};
  const bool by_uri = is_nbd_uri(store_);
  const Result<Descriptor> socket = by_uri ? Descriptor() : connect_by_path();
  if (!socket) return failure_of(socket);
  if (!by_uri && !*socket) return open_here();
  Result<ControlClient> client =
      by_uri ? ControlClient::connect(store_) : ControlClient::adopt(*socket);
  if (!client) return failure_of(client);
  if (!may_name_export_ && !client->named_export().empty()) {
    return fail(Errc::invalid, "the URI {} names the export {}; leave that out to name the store",
                quote(store_), quote(client->named_export()));
  }
  server_.emplace(std::move(*client));
  return {};
}

Result<Descriptor> Session::connect_by_path() {
  if (!private_server_) {
    Descriptor socket = find_server(store_);
    if (socket || (need_ != Need::read_chunks && need_ != Need::write_chunks)) return socket;
    Result<std::unique_ptr<PrivateServer>> started = PrivateServer::start(
        store_, need_ == Need::read_chunks ? LocalStore::Mode::read : LocalStore::Mode::write);
    if (!started) return failure_of(started);
    private_server_ = std::move(*started);
  }
  return private_server_->connect();
}

Result<ChunkClient> Session::open_chunks(const std::string& export_name) {
  const std::string name = ChunkClient::export_for(export_name);
  const auto open = [](Link link) { return ChunkClient::open(std::move(link)); };
  if (is_nbd_uri(store_)) return Link::connect(store_, name).and_then(open);
  for (const RetryTimer retry;;) {
    const Result<Descriptor> socket = connect_by_path();
    if (socket) return Link::adopt(*socket, name).and_then(open);
    if (!is_worth_retrying(socket.error(), retry, std::chrono::minutes(1))) {
      return failure_of(socket);
    }
  }
}

Result<> Session::open_here() {
  using Mode = LocalStore::Mode;
  if (!ring_) {
    Result<std::unique_ptr<Ring>> ring = Ring::create();
    if (!ring) return failure_of(ring);
    ring_ = std::move(*ring);
  }
  if (need_ == Need::change || need_ == Need::reclaim) return open_as(Mode::write);
  VARVE_TRY(open_as(Mode::read));
  // A query must not upgrade a store, since there is no way back.
  if (need_ == Need::inspect || local_->is_idle() || local_->has_old_format()) return {};

  std::ignore = std::exchange(local_, nullptr)->close();
  Result<> started = open_as(Mode::write);
  return started || started.error().code == Errc::busy ? started : open_as(Mode::read);
}

Result<> Session::open_as(LocalStore::Mode mode) {
  warnings_.clear();
  Result<std::unique_ptr<LocalStore>> opened =
      LocalStore::open(*ring_, store_, mode, warnings_, unwanted_half_);
  if (!opened) return failure_of(opened);
  local_ = std::move(*opened);
  return {};
}

// The command itself is durable by now, so what goes wrong here does not make it a failure.
std::vector<std::string> Session::finish() {
  server_.reset();
  if (const auto server = std::move(private_server_)) return server->stop();
  if (const std::unique_ptr<LocalStore> local = std::move(local_)) {
    const Result<> idle = need_ == Need::reclaim ? local->await_idle() : Result<>();
    const Result<> closed = local->close();
    if (!idle || !closed) warnings_.push_back((idle ? closed : idle).error().message);
  }
  return std::move(warnings_);
}

std::vector<std::string> Session::abandon() {
  if (local_) std::ignore = std::exchange(local_, nullptr)->close();
  return finish();
}

}  // namespace varve
