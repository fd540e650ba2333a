#include "nbd/server/reply_queue.h"

namespace varve {
namespace {

/// The memory of one send comes back all at once, so it must not grow far.
constexpr std::size_t kFullSendBytes = 512 * kKiB;
constexpr std::size_t kMaxSendPayloads = 64;

constexpr std::size_t kMaxSpareSends = 2;
constexpr std::size_t kMaxSpareHeaderBytes = 2 * kKiB;

}  // namespace

std::span<iovec> skip_sent(std::span<iovec> parts, std::size_t count) {
  while (!parts.empty() && parts.front().iov_len <= count) {
    count -= parts.front().iov_len;
    parts = parts.subspan(1);
  }
  if (!parts.empty()) {
    parts.front().iov_base = static_cast<std::byte*>(parts.front().iov_base) + count;
    parts.front().iov_len -= count;
  }
  return parts;
}

Task<Result<>> send_all(ByteStream& stream, MutableBytes message) {
  while (!message.empty()) {
    iovec rest{message.data(), message.size()};
    const std::span parts(&rest, 1);
    const Result<std::size_t> sent = co_await stream.send(parts);
    VARVE_CO_TRY(sent);
    message = message.subspan(*sent);
  }
  co_return Result<>();
}

wire::Message& ReplyQueue::begin_reply() {
  const auto is_full = [](const PendingSend& pending) {
    return pending.payloads.size() == kMaxSendPayloads ||
           pending.headers.size() + pending.payload_bytes >= kFullSendBytes;
  };
  if (pending_.size() == (first_is_leaving_ ? 1 : 0) || is_full(pending_.back())) {
    if (spares_.empty()) spares_.emplace_back();
    pending_.splice(pending_.end(), spares_, spares_.begin());
    changed_.notify_all();
  }
  return pending_.back().headers;
}

void ReplyQueue::end_reply(MemoryPermit permit, Buffer payload) {
  PendingSend& pending = pending_.back();
  pending.permit.absorb(std::move(permit));
  if (payload.size() == 0) return;
  pending.payload_bytes += payload.size();
  pending.payloads.push_back({pending.headers.size(), std::move(payload)});
}

Task<> ReplyQueue::run() {
  while (!closed_ || !pending_.empty()) {
    if (pending_.empty()) {
      co_await changed_.wait();
      continue;
    }
    first_is_leaving_ = true;
    list_parts(pending_.front());
    std::span<iovec> left = parts_;
    while (!left.empty() && !has_failed_) {
      const Result<std::size_t> sent = co_await account_.wait_for_peer(stream_.send(left));
      has_failed_ = !sent;
      left = skip_sent(left, sent.value_or(0));
      // A client that still listens would wait for ever for the rest.
      if (has_failed_ && sent.error().code != Errc::closed) stream_.disconnect();
    }
    retire_first_send();
  }
}

void ReplyQueue::close() {
  closed_ = true;
  changed_.notify_all();
}

void ReplyQueue::list_parts(PendingSend& pending) {
  parts_.clear();
  std::size_t listed = 0;
  for (const Payload& payload : pending.payloads) {
    parts_.push_back({pending.headers.data() + listed, payload.position - listed});
    parts_.push_back({payload.data.data(), payload.data.size()});
    listed = payload.position;
  }
  if (listed < pending.headers.size()) {
    parts_.push_back({pending.headers.data() + listed, pending.headers.size() - listed});
  }
}

void ReplyQueue::retire_first_send() {
  first_is_leaving_ = false;
  PendingSend& pending = pending_.front();
  if (spares_.size() == kMaxSpareSends || pending.headers.capacity() > kMaxSpareHeaderBytes) {
    pending_.pop_front();
    return;
  }
  pending.headers.clear();
  pending.payloads.clear();
  pending.payload_bytes = 0;
  pending.permit = MemoryPermit();
  spares_.splice(spares_.begin(), pending_, pending_.begin());
}

}  // namespace varve
