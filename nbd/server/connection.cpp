#include "nbd/server/connection.h"

namespace varve {

Connection::Connection(Service service, Stream& stream, Access access)
    : service_(service),
      stream_(stream),
      access_(access),
      account_(service.budget,
               [this] { expel("it stalled, holding memory that other clients were waiting for"); }),
      inbox_(service.executor, stream, service.budget) {}

Task<Result<>> Connection::run() {
  Result<> outcome;
  const Result<Session> session = co_await shake_hands();
  if (session) {
    transmission_.emplace(service_.executor, stream_, inbox_, account_, *session->opened,
                          session->style);
    outcome = co_await transmission_->run();
    transmission_.reset();
  } else {
    outcome = failure_of(session);
  }
  if (!expelled_for_.empty()) co_return fail(Errc::invalid, "{}", expelled_for_);
  if (!outcome && outcome.error().code == Errc::closed) co_return Result<>();
  co_return outcome;
}

Task<Result<Session>> Connection::shake_hands() {
  Executor& executor = service_.executor;
  const Executor::TimerId timer =
      executor.start_timer(executor.now() + service_.options.handshake_time,
                           [this] { expel("it took too long to choose an export"); });
  Handshake handshake(service_, access_, stream_, inbox_, [this] { disconnect(); });
  Result<Session> session = co_await handshake.run();
  executor.cancel_timer(timer);
  co_return session;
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
