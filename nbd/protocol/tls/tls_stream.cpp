#include "nbd/protocol/tls/tls_stream.h"

#include <gnutls/gnutls.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <cstring>

#include "nbd/protocol/tls/certificates.h"

namespace varve {
namespace {

constexpr std::size_t kTlsRecordBytes = 16 * kKiB;
/// A few streams move many records in one call. The rest move one, so that a crowd costs little.
constexpr std::size_t kWideTlsBytes = 16 * kTlsRecordBytes;
constexpr std::size_t kMinOffloadedTlsBytes = 2 * kTlsRecordBytes;
constexpr int kMaxWideTlsStreams = 8;
std::atomic<int> wide_tls_streams = 0;
/// Only a peer who provokes answers and never reads them gets this far.
constexpr std::size_t kMaxOutgoingBytes = 2 * kWideTlsBytes;
constexpr std::chrono::seconds kFarewellTime{1};

Failure tls_closed() { return fail(Errc::closed, "the connection is closed"); }

}  // namespace

TlsStream::~TlsStream() {
  if (is_wide_) --wide_tls_streams;
}

ssize_t TlsStream::pull(void* self, void* into, std::size_t size) {
  TlsStream& stream = *static_cast<TlsStream*>(self);
  if (stream.unread_.empty()) {
    gnutls_transport_set_errno(stream.session_.get(), EAGAIN);
    return -1;
  }
  size = std::min(size, stream.unread_.size());
  std::memcpy(into, stream.unread_.data(), size);
  stream.unread_ = stream.unread_.subspan(size);
  return static_cast<ssize_t>(size);
}

ssize_t TlsStream::push(void* self, const void* data, std::size_t size) {
  TlsStream& stream = *static_cast<TlsStream*>(self);
  if (stream.outgoing_.size() + size > kMaxOutgoingBytes) {
    gnutls_transport_set_errno(stream.session_.get(), ENOBUFS);
    return -1;
  }
  const Bytes bytes(static_cast<const std::byte*>(data), size);
  stream.outgoing_.insert(stream.outgoing_.end(), bytes.begin(), bytes.end());
  return static_cast<ssize_t>(size);
}

bool TlsStream::is_admitted_by(const TlsCredentials& credentials) const {
  return !peer_.is_authenticated || &credentials == credentials_.get() ||
         credentials.still_admits(session_.get(), *credentials_);
}

Task<Result<>> TlsStream::start(std::shared_ptr<const TlsCredentials> credentials) {
  credentials_ = std::move(credentials);
  Result<TlsSession> made = credentials_->new_session();
  if (!made) co_return failure_of(made);
  session_ = std::move(*made);
  gnutls_session_t session = session_.get();
  gnutls_transport_set_ptr(session, this);
  gnutls_transport_set_pull_function(session, pull);
  gnutls_transport_set_push_function(session, push);
  gnutls_transport_set_pull_timeout_function(session, [](void* self, unsigned) {
    return static_cast<TlsStream*>(self)->unread_.empty() ? 0 : 1;
  });
  incoming_ = Buffer(kTlsRecordBytes);

  int status = GNUTLS_E_AGAIN;
  // A signature takes milliseconds, which other clients should not wait for.
  const std::function<void()> step = [&] { status = gnutls_handshake(session); };
  while (status == GNUTLS_E_AGAIN) {
    VARVE_CO_TRY(co_await refill());
    co_await executor_.offload(step);
    if (status != 0 && status != GNUTLS_E_AGAIN) gnutls_alert_send_appropriate(session, status);
    const Result<> sent = co_await send_records();
    if (!sent && (status == 0 || status == GNUTLS_E_AGAIN)) co_return sent;
  }
  if (status != 0) co_return refusal(status);
  peer_.is_authenticated = true;
  peer_.tls_user = user_of_session(session);
  is_wide_ = wide_tls_streams < kMaxWideTlsStreams;
  if (is_wide_) ++wide_tls_streams;
  co_return Result<>();
}

Failure TlsStream::refusal(int status) const {
  return fail(Errc::not_permitted, "TLS failed ({}); check its user and key, or its certificate",
              explain_tls_failure(session_.get(), status));
}

Task<> TlsStream::finish() {
  if (!peer_.is_authenticated || disconnected_) co_return;
  gnutls_bye(session_.get(), GNUTLS_SHUT_WR);
  const Executor::TimerId timer =
      executor_.start_timer(executor_.now() + kFarewellTime, [this] { disconnect(); });
  std::ignore = co_await send_records();
  executor_.cancel_timer(timer);
}

Task<Result<std::size_t>> TlsStream::receive(MutableBytes first, MutableBytes second) {
  if (!session_) return plain_.receive(first, second);
  return receive_secured(first, second);
}

Task<Result<std::size_t>> TlsStream::send(std::span<iovec> parts) {
  if (!session_) return plain_.send(parts);
  return send_secured(parts);
}

bool TlsStream::holds_input() const {
  return !unread_.empty() || (session_ && gnutls_record_check_pending(session_.get()) > 0);
}

bool TlsStream::has_input() const {
  return (is_on_worker_ ? held_input_ : holds_input()) || plain_.has_input();
}

void TlsStream::interrupt_receive() {
  is_interrupted_ = true;
  plain_.interrupt_receive();
}

void TlsStream::disconnect() {
  disconnected_ = true;
  plain_.disconnect();
}

Task<Result<bool>> TlsStream::refill() {
  if (!unread_.empty()) co_return true;
  if (is_wide_ && incoming_.size() < kWideTlsBytes) incoming_ = Buffer(kWideTlsBytes);
  const Result<std::size_t> received = co_await plain_.receive(incoming_.bytes(), MutableBytes());
  if (!received) co_return failure_of(received);
  unread_ = incoming_.bytes().first(*received);
  held_input_ = !unread_.empty();
  co_return *received > 0;
}

Result<std::size_t> TlsStream::decrypt(MutableBytes into) {
  std::size_t filled = 0;
  while (filled < into.size() && reception_) {
    const ssize_t count = gnutls_record_recv(session_.get(), &into[filled], into.size() - filled);
    if (count > 0) {
      filled += static_cast<std::size_t>(count);
    } else if (count == 0) {
      reception_ = tls_closed();
    } else if (count != GNUTLS_E_AGAIN) {
      reception_ = fail(Errc::invalid, "TLS failed: {}", gnutls_strerror(static_cast<int>(count)));
    } else if (unread_.empty()) {
      break;
    }
  }
  if (filled == 0) VARVE_TRY(reception_);
  return filled;
}

Task<> TlsStream::use_session(std::size_t bytes, std::function<void()> work) {
  const Mutex::Guard guard = co_await session_lock_.lock();
  is_on_worker_ = bytes >= kMinOffloadedTlsBytes;
  if (is_on_worker_) {
    held_input_ = holds_input();
    co_await executor_.offload(work);
  } else {
    work();
  }
  is_on_worker_ = false;
}

Task<Result<std::size_t>> TlsStream::receive_secured(MutableBytes first, MutableBytes second) {
  Result<std::size_t> count;
  const std::function<void()> work = [&] {
    count = decrypt(first);
    if (count && *count == first.size()) *count += decrypt(second).value_or(0);
  };
  is_interrupted_ = false;
  while (!disconnected_) {
    co_await use_session(std::min(first.size(), unread_.size()), work);
    if (!count || *count > 0 || is_interrupted_) co_return count;
    const Result<bool> has_more = co_await refill();
    if (!has_more) co_return failure_of(has_more);
    if (!*has_more) co_return 0;
  }
  co_return tls_closed();
}

Task<Result<std::size_t>> TlsStream::send_secured(std::span<iovec> parts) {
  std::size_t bytes = 0;
  for (const iovec& part : parts) bytes += part.iov_len;
  Result<std::size_t> taken;
  const std::function<void()> work = [&] { taken = encrypt(parts); };
  co_await use_session(is_wide_ ? bytes : 0, work);
  VARVE_CO_TRY(taken);
  VARVE_CO_TRY(co_await send_records());
  co_return taken;
}

Result<std::size_t> TlsStream::encrypt(std::span<iovec> parts) {
  // Small parts share a record.
  thread_local std::array<std::byte, kTlsRecordBytes> record;
  const std::size_t record_bytes =
      std::min(record.size(), gnutls_record_get_max_size(session_.get()));
  const std::size_t limit = is_wide_ ? kWideTlsBytes : kTlsRecordBytes;
  std::size_t taken = 0;
  Bytes part;
  while (taken < limit && !(part.empty() && parts.empty())) {
    std::size_t filled = 0;
    while (filled < record_bytes && !(part.empty() && parts.empty())) {
      if (part.empty()) {
        part = {static_cast<const std::byte*>(parts.front().iov_base), parts.front().iov_len};
        parts = parts.subspan(1);
      }
      const Bytes piece = part.first(std::min(part.size(), record_bytes - filled));
      copy_bytes(piece, record.data() + filled);
      filled += piece.size();
      part = part.subspan(piece.size());
    }
    const ssize_t count = gnutls_record_send(session_.get(), record.data(), filled);
    if (count < 0) {
      return fail(Errc::io, "TLS failed: {}", gnutls_strerror(static_cast<int>(count)));
    }
    taken += static_cast<std::size_t>(count);
    if (static_cast<std::size_t>(count) < filled) break;
  }
  return taken;
}

Task<Result<>> TlsStream::send_records() {
  // A receive may add to outgoing_ meanwhile, and move it.
  const std::function<void()> take = [this] {
    std::swap(outgoing_, leaving_);
    outgoing_.clear();
  };
  co_await use_session(0, take);
  for (MutableBytes left = leaving_; !left.empty();) {
    iovec whole{left.data(), left.size()};
    const Result<std::size_t> sent = co_await plain_.send(std::span(&whole, 1));
    if (!sent) co_return failure_of(sent);
    left = left.subspan(*sent);
  }
  if (!is_on_worker_ && outgoing_.empty()) {
    leaving_.clear();
    outgoing_ = std::exchange(leaving_, {});
  }
  co_return Result<>();
}

}  // namespace varve
