#include "nbd/server/connection.h"

namespace varve {

Connection::Connection(Premises premises, ByteStream& stream, Access access)
    : premises_(premises),
      tls_(premises.options.tls && access == Access::everyone
               ? std::make_unique<TlsStream>(premises.executor, stream, *premises.options.tls)
               : nullptr),
      stream_(tls_ ? *tls_ : stream),
      access_(access),
      account_(premises.budget,
               [this] { expel("it stalled, holding memory that other clients were waiting for"); }),
      inbox_(premises.executor, stream_, premises.budget) {}

Task<Result<>> Connection::run(std::function<void()> on_volume) {
  Result<> outcome;
  Result<Agreement> agreement = co_await shake_hands();
  if (agreement) {
    if (const ExportName* subject = agreement->opened->subject()) {
      client_ = {stream_.peer(), *subject, premises_.executor.wall_time()};
      on_volume();
    }
    transmission_.emplace(premises_.executor, stream_, inbox_, account_, premises_.traffic,
                          *agreement->opened, agreement->style, std::move(agreement->writer));
    outcome = co_await transmission_->run();
    transmission_.reset();
    client_.reset();
    agreement->opened.reset();
  } else {
    outcome = failure_of(agreement);
  }
  if (tls_) co_await tls_->finish();
  if (!expelled_for_.empty()) co_return fail(Errc::invalid, "{}", expelled_for_);
  if (!outcome && outcome.error().code == Errc::closed) co_return Result<>();
  co_return outcome;
}

Task<Result<Agreement>> Connection::shake_hands() {
  Executor& executor = premises_.executor;
  const Executor::TimerId timer =
      executor.start_timer(executor.now() + premises_.options.handshake_time,
                           [this] { expel("it took too long to choose an export"); });
  Handshake handshake(premises_, access_, stream_, tls_.get(), inbox_, [this] { disconnect(); });
  Result<Agreement> agreement = co_await handshake.run();
  executor.cancel_timer(timer);
  co_return agreement;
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
