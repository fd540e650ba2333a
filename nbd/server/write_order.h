// Keeps the changes of a connection that its client has given up from overwriting later ones.
//
// A connection is leaving once it has hung up, or a newer one has come with its writer id.
//
// Invariant: a change starts only when every other connection to its volume that began to leave
// earlier has finished all its changes. The kernel is asked for hang-ups after the change has been
// read, so on a Unix socket every hang-up that came before it was sent is known.
#pragma once

#include <functional>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "iouring/byte_stream.h"
#include "iouring/descriptor.h"
#include "iouring/signal.h"
#include "store/api/types.h"

namespace varve {

class Writer;

/// What the Writers of one server share. It must outlive them.
class WriteOrder {
 public:
  explicit WriteOrder(Executor& executor);

 private:
  friend class Writer;

  struct Volume {
    std::list<Writer*> writers;
    /// In the order in which they began to leave.
    std::list<Writer*> leaving;
    /// How many changes have been started.
    std::uint64_t changes = 0;
  };

  void collect_hang_ups() const;

  Executor& executor_;
  /// An epoll instance with the sockets of the writers that have shared their volume.
  Descriptor hang_ups_;
  std::map<VolumeId, Volume> volumes_;
  Signal writer_ended_;
};

/// A connection that can change a volume. Destroy it when all its changes have finished.
class Writer {
 public:
  /// `id` may be empty. After `disconnect` has been called, the connection must end by itself.
  Writer(WriteOrder& order, VolumeId volume, std::string id, const ByteStream& stream,
         std::function<void()> disconnect);
  Writer(const Writer&) = delete;
  Writer& operator=(const Writer&) = delete;
  ~Writer();

  /// Call it when the header of a change has been read, and await_turn() if it returns true.
  [[nodiscard]] bool must_wait();
  /// The caller must hold no memory that other connections may need in order to finish.
  Task<> await_turn();
  /// Call it when all of the change has been read; `unread` is what has been received behind it.
  /// Fails if the client has abandoned the change, which may then be older than the volume's data.
  [[nodiscard]] Result<> begin_change(Bytes unread, bool has_received_since_header);

 private:
  friend class WriteOrder;

  [[nodiscard]] bool watch_for_hang_up();
  void begin_to_leave();
  [[nodiscard]] bool has_predecessor() const;
  /// How long to wait for a hang-up that may be on its way behind the change.
  [[nodiscard]] Duration hang_up_delay() const;

  WriteOrder& order_;
  std::map<VolumeId, WriteOrder::Volume>::iterator place_;
  WriteOrder::Volume& volume_;
  std::string id_;
  const ByteStream& stream_;
  std::function<void()> disconnect_;
  bool is_watched_ = false;
  bool is_leaving_ = false;
  /// Another connection has changed the volume during this one's life.
  bool is_overtaken_ = false;
  /// Whether the client has sent DISC. Known only once it is leaving.
  std::optional<bool> has_sent_disc_;
  /// When this connection last started a change or was opened, and the volume's count then.
  Instant last_active_;
  std::uint64_t changes_seen_;
};

}  // namespace varve
