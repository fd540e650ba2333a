// What a client has sent and the server has not yet taken.
//
// One receive brings many requests, and small writes are used where they lie. The buffer is narrow,
// so that idle connections cost little; it widens while its client keeps it full.
#pragma once

#include <optional>

#include "iouring/byte_stream.h"
#include "nbd/server/budget.h"

namespace varve {

class ReceiveBuffer {
 public:
  /// The most that can be asked to lie in the receive buffer in one piece.
  static constexpr std::size_t kNarrowBytes = 16 * kKiB;

  ReceiveBuffer(Executor& executor, ByteStream& stream, Budget& budget)
      : executor_(executor), stream_(stream), budget_(budget), unpinned_(executor) {}
  ReceiveBuffer(const ReceiveBuffer&) = delete;
  ReceiveBuffer& operator=(const ReceiveBuffer&) = delete;
  ~ReceiveBuffer();

  [[nodiscard]] std::size_t size() const { return end_ - begin_; }
  /// What has been received and not taken.
  [[nodiscard]] Bytes unread() const { return buffer_.bytes().subspan(begin_, size()); }
  /// The bytes stay valid until the next call that can receive, or else until unpin().
  Bytes take(std::size_t count);

  /// For a client that is held back, and so would only keep a wide buffer from others.
  void keep_narrow(bool is_on) { keeps_narrow_ = is_on; }

  void pin() { ++pins_; }
  void unpin();

  /// Receives once, with room for at least `count` bytes in all. An interruption brings nothing.
  Task<Result<>> receive(std::size_t count);
  /// Receives until size() is at least `count`.
  Task<Result<>> fill(std::size_t count);
  Task<Result<>> skip(std::size_t count);
  /// Takes a payload of any size. What has not arrived yet is received straight into `into`, which
  /// `account` has a permit for.
  Task<Result<>> take_into(MutableBytes into, Account& account);

 private:
  [[nodiscard]] bool is_wide() const { return buffer_.size() > kNarrowBytes; }
  /// Moves the contents to the front, of a wider or narrower buffer if it is time for one.
  void tidy();
  void move_to(Buffer buffer);
  void watch_for_idleness();

  Executor& executor_;
  ByteStream& stream_;
  Budget& budget_;
  Buffer buffer_{kNarrowBytes};
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
  std::size_t pins_ = 0;
  Signal unpinned_;

  bool keeps_narrow_ = false;
  bool was_filled_ = false;
  bool follows_large_payload_ = false;
  bool was_used_ = false;
  /// Runs while the receive buffer is wide and in use.
  std::optional<Executor::TimerId> idle_timer_;
};

}  // namespace varve
