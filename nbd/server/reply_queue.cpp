#include "nbd/server/reply_queue.h"

namespace varve {
namespace {

/// A batch's memory comes back all at once, so it must not grow far.
constexpr std::size_t kFullBatchBytes = 512 * kKiB;
constexpr std::size_t kMaxBatchPayloads = 64;

constexpr std::size_t kMaxSpareBatches = 2;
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

wire::Message& ReplyQueue::begin_reply() {
  const auto is_full = [](const Batch& batch) {
    return batch.payloads.size() == kMaxBatchPayloads ||
           batch.headers.size() + batch.payload_bytes >= kFullBatchBytes;
  };
  if (batches_.size() == (first_is_leaving_ ? 1 : 0) || is_full(batches_.back())) {
    if (spares_.empty()) spares_.emplace_back();
    batches_.splice(batches_.end(), spares_, spares_.begin());
    changed_.notify_all();
  }
  return batches_.back().headers;
}

void ReplyQueue::end_reply(Lease lease, Buffer payload) {
  Batch& batch = batches_.back();
  batch.lease.absorb(std::move(lease));
  if (payload.size() == 0) return;
  batch.payload_bytes += payload.size();
  batch.payloads.push_back({batch.headers.size(), std::move(payload)});
}

Task<> ReplyQueue::run() {
  while (!closed_ || !batches_.empty()) {
    if (batches_.empty()) {
      co_await changed_.wait();
      continue;
    }
    first_is_leaving_ = true;
    list_parts(batches_.front());
    std::span<iovec> left = parts_;
    while (!left.empty() && !has_failed_) {
      const Result<std::size_t> sent = co_await account_.wait_for_peer(stream_.send(left));
      has_failed_ = !sent;
      left = skip_sent(left, sent.value_or(0));
      // A client that still listens would wait for ever for the rest.
      if (has_failed_ && sent.error().code != Errc::closed) stream_.disconnect();
    }
    retire_first_batch();
  }
}

void ReplyQueue::close() {
  closed_ = true;
  changed_.notify_all();
}

void ReplyQueue::list_parts(Batch& batch) {
  parts_.clear();
  std::size_t listed = 0;
  for (const Payload& payload : batch.payloads) {
    parts_.push_back({batch.headers.data() + listed, payload.position - listed});
    parts_.push_back({payload.data.data(), payload.data.size()});
    listed = payload.position;
  }
  if (listed < batch.headers.size()) {
    parts_.push_back({batch.headers.data() + listed, batch.headers.size() - listed});
  }
}

void ReplyQueue::retire_first_batch() {
  first_is_leaving_ = false;
  Batch& batch = batches_.front();
  if (spares_.size() == kMaxSpareBatches || batch.headers.capacity() > kMaxSpareHeaderBytes) {
    batches_.pop_front();
    return;
  }
  batch.headers.clear();
  batch.payloads.clear();
  batch.payload_bytes = 0;
  batch.lease = Lease();
  spares_.splice(spares_.begin(), batches_, batches_.begin());
}

}  // namespace varve
