// A client's stream that can be turned over to TLS. Until then it passes everything through.
//
// GnuTLS never sees the socket. It reads from one buffer and writes to another, and this class
// moves those through the stream beneath, so nothing blocks the loop. Many records at once are
// encrypted or decrypted on a worker.
#pragma once

#include <vector>

#include "iouring/byte_stream.h"
#include "iouring/mutex.h"
#include "nbd/protocol/tls/credentials.h"

namespace varve {

class TlsStream final : public ByteStream {
 public:
  TlsStream(Executor& executor, ByteStream& plain)
      : executor_(executor), plain_(plain), peer_(plain.peer()) {}
  ~TlsStream() override;

  /// Does the TLS handshake, after which the peer is authenticated. No other call may be in flight.
  /// After a failure the stream is of no more use.
  Task<Result<>> start(std::shared_ptr<const TlsCredentials> credentials);
  /// False if the peer is authenticated, but would not be with these credentials.
  [[nodiscard]] bool is_admitted_by(const TlsCredentials& credentials) const;
  /// Tells the peer that nothing was cut off, unless it does not listen. No call may be in flight.
  Task<> finish();

  [[nodiscard]] const Peer& peer() const override { return peer_; }
  [[nodiscard]] int socket() const override { return plain_.socket(); }
  Task<Result<std::size_t>> receive(MutableBytes first, MutableBytes second) override;
  Task<Result<std::size_t>> send(std::span<iovec> parts) override;
  [[nodiscard]] bool has_input() const override;
  void interrupt_receive() override;
  void disconnect() override;

 private:
  static ssize_t pull(void* self, void* into, std::size_t size);
  static ssize_t push(void* self, const void* data, std::size_t size);

  Task<Result<std::size_t>> receive_secured(MutableBytes first, MutableBytes second);
  Task<Result<std::size_t>> send_secured(std::span<iovec> parts);
  [[nodiscard]] bool holds_input() const;
  /// Runs `work`, which uses the session on about so many bytes.
  Task<> use_session(std::size_t bytes, std::function<void()> work);
  /// Returns how much of the parts it has added to outgoing_.
  [[nodiscard]] Result<std::size_t> encrypt(std::span<iovec> parts);
  /// Gives what has arrived, which may be nothing.
  [[nodiscard]] Result<std::size_t> decrypt(MutableBytes into);
  /// False after an interruption.
  Task<Result<bool>> refill();
  Task<Result<>> send_records();
  [[nodiscard]] Failure refusal(int status) const;

  Executor& executor_;
  ByteStream& plain_;
  std::shared_ptr<const TlsCredentials> credentials_;
  Peer peer_;
  TlsSession session_{nullptr, nullptr};
  Buffer incoming_;
  /// The part of incoming_ that GnuTLS has yet to take.
  Bytes unread_;
  std::vector<std::byte> outgoing_;
  std::vector<std::byte> leaving_;
  /// Why receiving has ended. It is told once all that came before has been taken.
  Result<> reception_;
  /// Guards the session, unread_ and outgoing_, any of which a worker may be using.
  Mutex session_lock_{executor_};
  bool is_on_worker_ = false;
  /// Stands in for holds_input() meanwhile.
  bool held_input_ = false;
  /// Since the current receive began. It may have been waiting for the session, not the socket.
  bool is_interrupted_ = false;
  bool is_wide_ = false;
  bool disconnected_ = false;
};

}  // namespace varve
