// Replies on their way to a client. Those that are ready in the same turn of the loop leave in one
// send, and the data of a read is never copied.
#pragma once

#include <list>
#include <vector>

#include "iouring/byte_stream.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/server/budget.h"

namespace varve {

/// Drops the first `count` bytes of `parts`, and returns the parts that are left.
[[nodiscard]] std::span<iovec> skip_sent(std::span<iovec> parts, std::size_t count);

/// Sends all of one message, outside any queue.
Task<Result<>> send_all(ByteStream& stream, MutableBytes message);

class ReplyQueue {
 public:
  ReplyQueue(Executor& executor, ByteStream& stream, Account& account)
      : stream_(stream), account_(account), changed_(executor) {}

  /// Append one reply to this, then call end_reply().
  [[nodiscard]] wire::Message& begin_reply();
  /// `payload` follows what was appended. The permit ends when both have been sent.
  void end_reply(MemoryPermit permit, Buffer payload = {});

  /// Sends until close() has been called and nothing is left. Once a send has failed, replies are
  /// dropped: the writes of a client that left without waiting for them are still carried out.
  Task<> run();
  void close();
  [[nodiscard]] bool has_failed() const { return has_failed_; }

 private:
  struct Payload {
    std::size_t position = 0;  ///< In the send's headers.
    Buffer data;
  };

  struct PendingSend {
    wire::Message headers;
    std::vector<Payload> payloads;
    std::size_t payload_bytes = 0;
    MemoryPermit permit;
  };

  void list_parts(PendingSend& pending);
  void retire_first_send();

  ByteStream& stream_;
  Account& account_;
  Signal changed_;
  std::list<PendingSend> pending_;
  /// Emptied sends, kept so that a steady load allocates nothing.
  std::list<PendingSend> spares_;
  std::vector<iovec> parts_;
  bool first_is_leaving_ = false;
  bool has_failed_ = false;
  bool closed_ = false;
};

}  // namespace varve
