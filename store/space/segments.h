// What every segment holds, and which are free. No I/O.
//
// A segment's states form a cycle: unbacked -> ready -> open -> closed -> retiring -> ready.
//
// Invariants:
// - It becomes ready only when neither what recovery would find nor a running read points into it.
// - The ready list holds exactly the ready segments, and only closed ones wait to retire.
// Live bytes come from the disk, so nothing is asserted of them.
#pragma once

#include <deque>
#include <optional>
#include <set>
#include <vector>

#include "iouring/signal.h"
#include "store/format/coding.h"
#include "store/format/geometry.h"

namespace varve {

struct Segment {
  enum class Kind : std::uint8_t { chunks, pages };
  enum class State : std::uint8_t {
    unbacked,   ///< Free, but the host may have no space for it.
    ready,      ///< Free.
    preparing,  ///< Free, and being backed or given back.
    open,       ///< Being written, or holding records that recovery would replay.
    closed,
    retiring,  ///< Empty, but not yet safe to reuse.
    reserved,  ///< For superblocks.
  };

  /// Stamps that say how much the host has allocated for a free segment. Real ones are higher.
  static constexpr std::uint32_t kNeverBacked = 0;
  static constexpr std::uint32_t kNeverWritten = 1;

  /// The weights of the extents in the index, or the bytes of its pages, that lie here.
  std::uint32_t live_bytes = 0;
  /// The allocation clock when the segment was opened.
  std::uint32_t stamp = kNeverBacked;
  Kind kind = Kind::chunks;
  State state = State::unbacked;
  /// The cleaner met damage here, and leaves the segment alone.
  bool is_stuck = false;
  /// It had been written before it was last opened.
  bool is_recycled = false;
};

class Segments {
 public:
  /// How many segments share one row of the stored table.
  static constexpr std::uint32_t kGroupSize = 64;

  /// While it lives, no segment that was in use when it was made is reused.
  class ReadGuard {
   public:
    explicit ReadGuard(Segments& segments);
    ReadGuard(const ReadGuard&) = delete;
    ReadGuard& operator=(const ReadGuard&) = delete;
    ~ReadGuard();

   private:
    Segments& segments_;
    std::uint64_t period_;
  };

  Segments(Executor& executor, const Geometry& geometry);

  [[nodiscard]] const Geometry& geometry() const { return geometry_; }
  [[nodiscard]] const std::vector<Segment>& table() const { return table_; }
  [[nodiscard]] const Segment& operator[](SegmentId id) const { return table_[raw(id)]; }
  [[nodiscard]] std::uint64_t count(Segment::State state) const { return counts_.at(raw(state)); }
  [[nodiscard]] std::uint64_t bytes_in(Segment::State state) const {
    return count(state) * geometry_.segment_bytes;
  }
  [[nodiscard]] std::uint64_t live_bytes(Segment::Kind kind) const { return live_.at(raw(kind)); }
  [[nodiscard]] std::uint32_t clock() const { return clock_; }
  /// Notified when a segment is taken or becomes ready.
  [[nodiscard]] Signal& changed() { return changed_; }

  void grow(const Geometry& geometry);

  /// Takes the ready segment that was written most recently.
  [[nodiscard]] std::optional<SegmentId> open(Segment::Kind kind);
  /// For recovery: opens a segment that the superblock or the log points to.
  void reopen(SegmentId id, Segment::Kind kind);
  void close(SegmentId id);
  void mark_stuck(SegmentId id) { table_[raw(id)].is_stuck = true; }
  void charge(DeviceOffset at, std::int64_t bytes);

  /// Takes the closed segments that are empty now, of one kind or of both. Pass them to release()
  /// once recovery would find them empty too.
  [[nodiscard]] std::vector<SegmentId> retire_empty(std::optional<Segment::Kind> kind = {});
  void release(std::vector<SegmentId> retired);
  /// For recovery: frees the segments that replayed moves have emptied.
  void forget_empty();
  [[nodiscard]] bool has_empty() const { return !emptied_.empty(); }

  /// The ready segments. The last is the next to be opened.
  [[nodiscard]] const std::deque<SegmentId>& ready() const { return ready_; }
  /// Takes a free segment aside, and puts it back as ready or, with kNeverBacked, as unbacked.
  void begin_preparing(SegmentId id);
  void end_preparing(SegmentId id, std::uint32_t stamp);
  /// Makes an unbacked segment the next to be opened, although the host may have no space for it.
  void make_ready(SegmentId id, std::uint32_t stamp);

  /// The stored table, in groups. A group of segments that were never used is empty.
  [[nodiscard]] std::set<std::uint32_t> take_changed_groups() {
    return std::exchange(changed_groups_, {});
  }
  [[nodiscard]] Blob encode_group(std::uint32_t group) const;
  [[nodiscard]] bool load_group(std::uint64_t group, Bytes row);
  /// For recovery: counts pages that the stored table does not.
  void load_late_pages(SegmentId id, std::uint32_t pages);

 private:
  void set_state(SegmentId id, Segment::State state);
  void set_stamp(SegmentId id, std::uint32_t stamp);
  void free_unread();

  struct GracePeriod {
    std::size_t readers = 0;
    /// What was released when the period ended.
    std::vector<SegmentId> released;
  };

  Geometry geometry_;
  std::vector<Segment> table_;
  std::array<std::uint64_t, raw(Segment::State::reserved) + 1> counts_{};
  std::array<std::uint64_t, 2> live_{};
  std::uint32_t clock_ = Segment::kNeverWritten;
  std::deque<SegmentId> ready_;
  std::set<SegmentId> emptied_;
  std::set<std::uint32_t> changed_groups_;
  std::deque<GracePeriod> periods_{1};
  std::uint64_t first_period_ = 0;
  Signal changed_;
};

}  // namespace varve
