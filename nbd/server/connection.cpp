#include "nbd/server/connection.h"

namespace varve {

Connection::Connection(ServerContext server, ByteStream& stream, Access access)
    : server_(server),
      tls_(server.options.tls && access == Access::everyone
               ? std::make_unique<TlsStream>(server.executor, stream, *server.options.tls)
               : nullptr),
      stream_(tls_ ? *tls_ : stream),
      access_(access),
      account_(server.budget,
               [this] { expel("it stalled, holding memory that other clients were waiting for"); }),
      input_(server.executor, stream_, server.budget) {}

Task<Result<>> Connection::run(std::function<void()> on_volume) {
  Result<> outcome;
  Result<Negotiated> negotiated = co_await shake_hands();
  if (negotiated) {
    if (const ExportName* subject = negotiated->opened->subject()) {
      client_ = {stream_.peer(), *subject, server_.executor.wall_time()};
      on_volume();
    }
    transmission_.emplace(server_.executor, stream_, input_, account_, server_.traffic,
                          *negotiated->opened, negotiated->style, std::move(negotiated->writer));
    outcome = co_await transmission_->run();
    transmission_.reset();
    client_.reset();
    negotiated->opened.reset();
  } else {
    outcome = failure_of(negotiated);
  }
  if (tls_) co_await tls_->finish();
  if (!expelled_for_.empty()) co_return fail(Errc::invalid, "{}", expelled_for_);
  if (!outcome && outcome.error().code == Errc::closed) co_return Result<>();
  co_return outcome;
}

Task<Result<Negotiated>> Connection::shake_hands() {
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

}  // namespace varve
