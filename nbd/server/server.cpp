#include "nbd/server/server.h"

#include <optional>

#include "nbd/server/control_export.h"
#include "nbd/server/handshake.h"
#include "nbd/server/transmission.h"

namespace varve {
namespace {

/// On listeners for controllers. Those who may not control get a few places of their own, to be
/// told so, and cannot crowd out those who may.
constexpr std::size_t kMaxControllers = 128;
constexpr std::size_t kMaxUnauthorized = 16;

constexpr std::chrono::milliseconds kAcceptRetryInterval{100};
constexpr std::size_t kMaxWarningsPerMinute = 10;

}  // namespace

/// One client, from the greeting to the hang-up.
class Connection {
 public:
  Connection(ServerContext server, ByteStream& stream, Access access);

  /// Returns with the export closed. Fails with the reason if it was we who hung up, because of
  /// something that the client did. `on_volume` is called if it opens an export of a volume.
  Task<Result<>> run(std::function<void()> on_volume);
  /// Only while it has one open.
  [[nodiscard]] std::optional<ClientInfo> client() const;

  /// Answers the requests that have arrived, or arrive before `deadline` without a pause, and ends.
  void stop(Instant deadline);
  /// Hangs up. run() returns when the store has finished the requests that it was given.
  void disconnect();

 private:
  Task<Result<Negotiated>> negotiate();
  void expel(std::string reason);

  ServerContext server_;
  /// Only if TLS is offered. It is then `stream_` too.
  std::unique_ptr<TlsStream> tls_;
  ByteStream& stream_;
  Access access_;
  Account account_;
  ReceiveBuffer input_;
  std::optional<Transmission> transmission_;
  const Export* opened_ = nullptr;
  WallTime opened_at_{};
  std::string expelled_for_;
};

Connection::Connection(ServerContext server, ByteStream& stream, Access access)
    : server_(server),
      tls_(server.options.tls && access == Access::everyone
               ? std::make_unique<TlsStream>(server.executor, stream, *server.options.tls)
               : nullptr),
      stream_(tls_ ? *tls_ : stream),
      access_(access),
      account_(
          server.budget,
          [this] { expel("it stalled while holding memory that other clients were waiting for"); }),
      input_(server.executor, stream_, server.budget) {}

Task<Result<>> Connection::run(std::function<void()> on_volume) {
  Result<> outcome;
  Result<Negotiated> negotiated = co_await negotiate();
  if (negotiated) {
    opened_ = negotiated->opened.get();
    opened_at_ = server_.executor.wall_time();
    if (const std::optional<ExportName> subject = opened_->subject()) {
      // One address can stand for many machines, each with a volume of its own.
      account_.set_client(fmt::format("{} {}", raw(subject->volume), stream_.peer().client()));
      on_volume();
    }
    transmission_.emplace(server_.executor, stream_, input_, account_, server_.traffic,
                          *negotiated->opened, negotiated->style, std::move(negotiated->writer));
    outcome = co_await transmission_->run();
    transmission_.reset();
    opened_ = nullptr;
    negotiated->opened.reset();
  } else {
    outcome = failure_of(negotiated);
  }
  if (tls_) co_await tls_->finish();
  if (!expelled_for_.empty()) co_return fail(Errc::invalid, "{}", expelled_for_);
  if (!outcome && outcome.error().code == Errc::closed) co_return Result<>();
  co_return outcome;
}

std::optional<ClientInfo> Connection::client() const {
  const std::optional<ExportName> subject = opened_ != nullptr ? opened_->subject() : std::nullopt;
  if (!subject) return std::nullopt;
  return ClientInfo{stream_.peer(), *subject, opened_at_};
}

Task<Result<Negotiated>> Connection::negotiate() {
  Executor& executor = server_.executor;
  const Executor::TimerId timer =
      executor.start_timer(executor.now() + server_.options.handshake_time,
                           [this] { expel("it took too long to choose an export"); });
  Handshake handshake(server_, access_, stream_, tls_.get(), input_, [this] { disconnect(); });
  Result<Negotiated> negotiated = co_await handshake.run();
  executor.cancel_timer(timer);
  co_return negotiated;
}

void Connection::stop(Instant deadline) {
  if (transmission_) {
    transmission_->stop(deadline);
  } else {
    disconnect();
  }
}

void Connection::disconnect() {
  stream_.disconnect();
  account_.close();
}

void Connection::expel(std::string reason) {
  expelled_for_ = std::move(reason);
  disconnect();
}

Server::Server(Executor& executor, Store& store, ServerOptions options)
    : executor_(executor),
      store_(store),
      options_(std::move(options)),
      budget_(executor, options_.memory_bytes),
      write_order_(executor),
      clients_{options_.max_connections},
      controllers_{kMaxControllers},
      unauthorized_{kMaxUnauthorized},
      tasks_(executor),
      connection_ended_(executor) {
  if (options_.tls && !options_.tls->warning().empty()) warn(options_.tls->warning());
}

Server::~Server() { VARVE_ASSERT(connections_.empty()); }

void Server::listen(std::unique_ptr<Listener> listener, Access access) {
  listeners_.push_back(std::move(listener));
  tasks_.spawn(accept_from(*listeners_.back(), access));
}

Task<> Server::accept_from(Listener& listener, Access access) {
  while (!stopping_) {
    Result<std::unique_ptr<ByteStream>> stream = co_await listener.accept();
    if (stream) {
      tasks_.spawn(serve(std::move(*stream), access));
      co_await executor_.yield();
    } else if (stream.error().code == Errc::closed) {
      co_return;  // A half that leaves the store closes its listener.
    } else if (!stopping_) {
      warn(stream.error().message);
      co_await executor_.sleep(kAcceptRetryInterval);
    }
  }
}

Task<> Server::serve(std::unique_ptr<ByteStream> stream, Access access) {
  if (stopping_) co_return;
  Quota* quota = &clients_;
  if (access == Access::controllers) {
    quota = may_control(options_, stream->peer()) ? &controllers_ : &unauthorized_;
  }
  if (quota->used >= quota->limit) {
    ++expelled_;
    warn(fmt::format("refused {}: {} connections are open, which is the limit", stream->peer().name,
                     quota->used));
    co_return;
  }

  Connection connection(ServerContext{executor_, store_, options_, budget_, traffic_, write_order_},
                        *stream, access);
  const auto place = connections_.insert(connections_.end(), &connection);
  ++quota->used;
  // Attached devices must not use up the places of commands.
  const std::function<void()> count_as_client = [&] {
    --std::exchange(quota, &clients_)->used;
    ++clients_.used;
  };
  const Result<> outcome = co_await connection.run(count_as_client);
  --quota->used;
  connections_.erase(place);
  connection_ended_.notify_all();
  if (!outcome) {
    ++expelled_;
    warn(fmt::format("disconnected {}: {}", stream->peer().name, outcome.error().message));
  }
}

Activity Server::activity() const {
  Activity activity{.traffic = &traffic_, .expelled = expelled_};
  for (const Connection* connection : connections_) {
    if (auto client = connection->client()) activity.clients.push_back(std::move(*client));
  }
  return activity;
}

Task<> Server::await_no_clients() {
  do {
    co_await connection_ended_.wait();
  } while (!stopping_ && !connections_.empty());
}

Task<> Server::stop() {
  stopping_ = true;
  connection_ended_.notify_all();
  for (const std::unique_ptr<Listener>& listener : listeners_) listener->close();
  const Instant start = executor_.now();
  for (Connection* connection : connections_) connection->stop(start + options_.stop_time / 2);

  const Executor::TimerId timer = executor_.start_timer(start + options_.stop_time, [this] {
    for (Connection* connection : connections_) connection->disconnect();
  });
  while (!connections_.empty()) co_await connection_ended_.wait();
  executor_.cancel_timer(timer);
  co_await tasks_.join();
  listeners_.clear();
}

void Server::warn(const std::string& text) {
  if (warnings_ == 0 || executor_.now() - warnings_since_ >= std::chrono::minutes(1)) {
    warnings_since_ = executor_.now();
    warnings_ = 0;
  }
  if (++warnings_ > kMaxWarningsPerMinute || !options_.report) return;
  options_.report(Severity::warning, warnings_ < kMaxWarningsPerMinute
                                         ? text
                                         : text + " (no more such warnings this minute)");
}

}  // namespace varve
