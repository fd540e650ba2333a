#include "nbd/server/server.h"

#include "nbd/server/connection.h"
#include "nbd/server/control_export.h"

namespace varve {
namespace {

/// On listeners for controllers. Those who may not control get a few places of their own, to be
/// told so, and cannot crowd out those who may.
constexpr std::size_t kMaxControllers = 128;
constexpr std::size_t kMaxUnauthorized = 16;

constexpr std::chrono::milliseconds kAcceptRetryInterval{100};
constexpr std::size_t kMaxWarningsPerMinute = 10;

}  // namespace

Server::Server(Executor& executor, Store& store, ServerOptions options)
    : executor_(executor),
      store_(store),
      options_(std::move(options)),
      budget_(std::make_unique<Budget>(executor, options_.memory_bytes)),
      write_order_(std::make_unique<WriteOrder>(executor)),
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

  Connection connection(
      ServerContext{executor_, store_, options_, *budget_, traffic_, *write_order_}, *stream,
      access);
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
    if (connection->client()) activity.clients.push_back(*connection->client());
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
