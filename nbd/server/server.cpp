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

/// The memory of this many connections is on top of the stated limit. Each further one takes about
/// so much.
constexpr std::size_t kFreeConnections = 512;
constexpr std::size_t kConnectionBytes = 24 * kKiB;
constexpr std::size_t kTlsConnectionBytes = 64 * kKiB;

constexpr std::chrono::milliseconds kAcceptRetryInterval{100};
constexpr std::size_t kMaxWarningsPerMinute = 10;

}  // namespace

/// One client, from the greeting to the hang-up.
class Connection {
 public:
  Connection(ServerContext server, ByteStream& stream, Access access, User user);

  /// Returns with the export closed. Fails with the reason if it was we who hung up, because of
  /// something that the client did. `on_volume` is called if it opens an export of a volume, and
  /// may refuse.
  Task<Result<>> run(std::function<Result<>()> on_volume);
  /// Hangs up if the server's rules or credentials would not let it in now.
  void enforce_rights();
  /// Verifying a certificate is slow, so this is only for when the credentials may have changed.
  void enforce_credentials();
  /// Only while it has one open.
  [[nodiscard]] std::optional<ClientInfo> client() const;

  /// Answers the requests that have arrived, or arrive before `deadline` without a pause, and ends.
  void stop(Instant deadline);
  /// Hangs up. run() returns when the store has finished the requests that it was given.
  void disconnect();

 private:
  Task<Result<Negotiated>> negotiate();
  [[nodiscard]] bool is_still_allowed() const;
  void expel(std::string reason);

  ServerContext server_;
  /// Only if TLS is offered. It is then `stream_` too.
  std::unique_ptr<TlsStream> tls_;
  ByteStream& stream_;
  Access access_;
  User user_;
  Account account_;
  ReceiveBuffer input_;
  std::optional<Transmission> transmission_;
  const Export* opened_ = nullptr;
  WallTime opened_at_{};
  std::string expelled_for_;
};

Connection::Connection(ServerContext server, ByteStream& stream, Access access, User user)
    : server_(server),
      tls_(server.options.admittance.tls && access == Access::everyone
               ? std::make_unique<TlsStream>(server.executor, stream)
               : nullptr),
      stream_(tls_ ? *tls_ : stream),
      access_(access),
      user_(std::move(user)),
      account_(
          server.budget,
          [this] { expel("it stalled while holding memory that other clients were waiting for"); }),
      input_(server.executor, stream_, server.budget) {}

Task<Result<>> Connection::run(std::function<Result<>()> on_volume) {
  Result<> outcome;
  Result<Negotiated> negotiated = co_await negotiate();
  if (negotiated) {
    opened_ = negotiated->opened.get();
    opened_at_ = server_.executor.wall_time();
    if (const std::optional<ExportName> subject = opened_->subject()) {
      // One address can stand for many machines, each with a volume of its own.
      account_.set_client(fmt::format("{} {}", raw(subject->volume), stream_.peer().client()));
      if (const Result<> counted = on_volume(); !counted) expel(counted.error().message);
    }
    // The rules may have changed since it first named the export.
    enforce_credentials();
    enforce_rights();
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

bool Connection::is_still_allowed() const {
  const Admittance& admittance = server_.options.admittance;
  if (opened_ == nullptr || !admittance.rules) return true;
  const Rights rights = rights_of(admittance.rules.get(), user_);
  const std::optional<ExportName> subject = opened_->subject();
  if (!subject) return rights.has_any();
  return rights.on(subject->name) >= (opened_->may_write() ? Right::write : Right::read);
}

void Connection::enforce_rights() {
  if (!is_still_allowed()) expel(fmt::format("{} has lost its right", quote(user_.name)));
}

void Connection::enforce_credentials() {
  if (tls_ && !tls_->is_admitted_by(*server_.options.admittance.tls)) {
    expel(fmt::format("the key or certificate of {} is no longer valid", quote(user_.name)));
  }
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
  Handshake handshake(server_, access_, stream_, tls_.get(), input_, user_,
                      [this] { disconnect(); });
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
  if (transmission_) transmission_->on_disconnect();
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
  readmit(options_.admittance);
}

void Server::readmit(Admittance admittance) {
  VARVE_ASSERT(!admittance.tls == !options_.admittance.tls);
  if (admittance.tls && !admittance.tls->warning().empty()) warn(admittance.tls->warning());
  options_.admittance = std::move(admittance);
  for (Connection* connection : connections_) connection->enforce_credentials();
  enforce_rights();
}

void Server::enforce_rights() {
  for (Connection* connection : connections_) connection->enforce_rights();
}

void Server::borrow_memory() {
  const std::size_t count = connections_.size() - std::min(connections_.size(), kFreeConnections);
  store_.lend_memory(count * (options_.admittance.tls ? kTlsConnectionBytes : kConnectionBytes));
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
  const User user = co_await identify(executor_, stream->peer());
  if (stopping_) co_return;
  Places* places = &clients_;
  if (access == Access::controllers) {
    places = may_control(options_, stream->peer(), user) ? &controllers_ : &unauthorized_;
  }
  const auto at_limit = [](const Places& full) {
    return fail(Errc::busy, "{} connections are open, which is the limit", full.used);
  };
  if (places->used >= places->limit) {
    ++expelled_;
    warn(fmt::format("refused {}: {}", stream->peer().name, at_limit(*places).value().message));
    co_return;
  }

  const ServerContext context{executor_,
                              store_,
                              options_,
                              budget_,
                              traffic_,
                              write_order_,
                              [this](const std::string& text) { warn(text); }};
  Connection connection(context, *stream, access, user);
  const auto place = connections_.insert(connections_.end(), &connection);
  ++places->used;
  borrow_memory();
  // Attached devices must not use up the places of commands. An owner always gets to its data.
  const std::function count_as_client = [&]() -> Result<> {
    if (places != &clients_ && !user.is_owner && clients_.used >= clients_.limit)
      return at_limit(clients_);
    --std::exchange(places, &clients_)->used;
    ++clients_.used;
    return {};
  };
  const Result<> outcome = co_await connection.run(count_as_client);
  --places->used;
  connections_.erase(place);
  borrow_memory();
  connection_ended_.notify_all();
  if (!outcome) {
    ++expelled_;
    warn(fmt::format("disconnected {}: {}", stream->peer().name, outcome.error().message));
  }
}

Activity Server::activity() const {
  Activity activity{.traffic = &traffic_,
                    .expelled = expelled_,
                    .max_connections = clients_.limit,
                    .failed_reloads = failed_reloads_};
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
