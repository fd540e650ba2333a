// Packs chunks and entries into records, and writes them in order through a series of segments.
//
// Appending never waits: the caller has made sure of space and of has_room().
//
// Invariants:
// - Records follow each other without a gap, each inside one segment. None is ever rewritten.
// - A record stays in memory, and readable, until it and all before it are written.
// - At most one sync is under way, and it covers only records that were written before it began.
#pragma once

#include <deque>
#include <optional>

#include "iouring/task_group.h"
#include "store/chunk/codec.h"
#include "store/log/flush_predictor.h"
#include "store/media/media.h"
#include "store/space/segments.h"

namespace varve {

class RecordStream {
 public:
  RecordStream(Executor& executor, Media& media, Segments& segments, Stream stream,
               std::size_t max_buffered_bytes);

  /// The log goes on from a position; the cleaner's stream starts in a new segment.
  void begin(std::uint64_t incarnation, std::optional<LogPosition> position);

  /// Returns where the chunk's stored bytes, if any, will be.
  DeviceOffset append(const Write& write, Bytes stored);
  template <typename Chunkless>
  void append(const Chunkless& entry) {
    Encoder out(entry_);
    encode_entry(out, entry);
    make_room(0);
  }
  /// Call after the last chunk of a client's write.
  void end_write();

  [[nodiscard]] bool has_room() const { return unwritten_.size() < max_unwritten_; }
  /// Fails if the store takes no more writes.
  Task<Result<>> wait_for_room();
  /// Notified when a write or a sync ends.
  [[nodiscard]] Signal& progress() { return progress_; }
  /// The stored bytes of a chunk that may not be on the device yet; otherwise empty.
  [[nodiscard]] Bytes buffered(const Chunk& chunk) const;

  /// Ends the open record, and returns where the next will go.
  LogPosition seal();
  /// Writes and syncs what has been appended, together with what others append in this turn of the
  /// loop. Waits for that, unless a full host holds it up.
  Task<> push();
  /// Waits until everything appended so far is written.
  Task<Result<>> drain();
  /// Makes everything appended so far durable. Callers share one sync. After Errc::no_space, and
  /// no other failure, a later call may succeed.
  Task<Result<>> flush();
  /// Waits for all I/O to end.
  Task<> stop();

  /// The segments that the stream has left since the last call. They are still open.
  [[nodiscard]] std::vector<SegmentId> take_filled() { return std::exchange(filled_, {}); }
  /// Leaves the current segment before it is full.
  void leave_segment();
  /// The same, and goes on in a free one, as the log must. The caller has made sure of space.
  void enter_segment();
  [[nodiscard]] std::uint64_t room_in_segment() const;
  [[nodiscard]] std::uint64_t bytes_sealed() const { return bytes_sealed_; }

 private:
  struct Unwritten {
    RecordHeader header;
    Buffer buffer;
    std::uint64_t prewrite_bytes = 0;
    Durability durability = Durability::at_next_sync;
    bool is_done = false;
  };

  /// Sees to it that a record is open, with room for `entry_` and a chunk.
  void make_room(std::size_t chunk_bytes);
  /// Starts the write of the open record, and returns what will make it durable.
  Durability send_record(Durability wanted);
  /// How many bytes of zeroes to write behind a record that ends at `header_.address`.
  [[nodiscard]] std::uint64_t take_prewrite();
  Task<> write_out(Unwritten* record);
  /// Both set `is_syncing_` at once, and clear it when they are done. The first makes everything
  /// appended so far durable, the second the records up to `covered`.
  Task<> sync_all();
  Task<> sync_through(Sequence covered, Durability durability = Durability::at_next_sync);
  /// Starts a sync, or waits for progress if one is under way.
  Task<> next_sync();
  Task<> wait_until_written(Sequence sequence);

  Executor& executor_;
  Media& media_;
  Segments& segments_;
  std::size_t max_unwritten_;
  std::uint64_t max_unsynced_bytes_;
  /// The header that the next record starts from. Its address is 0 outside a segment.
  RecordHeader header_;
  DeviceOffset segment_end_{};
  /// Empty unless a record is open.
  Buffer buffer_;
  Blob entry_;
  Blob entries_;
  Blob previous_entries_;
  std::optional<Executor::TimerId> seal_timer_;
  std::deque<Unwritten> unwritten_;
  std::vector<SegmentId> filled_;
  Sequence sealed_{};
  Sequence written_{};
  Sequence synced_{};
  bool is_syncing_ = false;
  std::uint64_t bytes_sealed_ = 0;
  std::uint64_t unsynced_bytes_ = 0;
  FlushPredictor predictor_;
  /// Up to here the segment has been written before, with records or with zeroes.
  DeviceOffset written_end_{};
  Sequence last_prewrite_{};
  Signal progress_{executor_};
  TaskGroup writes_{executor_};
};

}  // namespace varve
