// Finds the sound records in one segment, in order, on any half, and steps over damage.
#pragma once

#include <optional>
#include <set>

#include "store/media/media.h"

namespace varve {

class RecordScanner {
 public:
  /// `offset` is where in the segment to start.
  RecordScanner(Media& media, SegmentId segment, std::uint64_t offset)
      : media_(media),
        position_(media.geometry().start_of(segment) + offset),
        end_(media.geometry().end_of(segment)) {}

  /// Reads the next stretch of the segment. next() does that when it must.
  Task<> load_view();
  /// Steps over records of other incarnations, where one is given, as over damage.
  Task<std::optional<Record>> next(std::optional<std::uint64_t> incarnation);

  /// The verified stored bytes of a chunk of the last record or of the previous entries in it.
  /// Empty if no half has them, or they are no longer in view.
  [[nodiscard]] Bytes chunk_bytes(const Chunk& chunk) const;
  /// True if the halves do not all hold the same bytes for the last record.
  [[nodiscard]] bool halves_differ(const RecordHeader& header) const;
  /// The blocks passed so far that no half could read.
  [[nodiscard]] const std::set<DeviceOffset>& unreadable() const { return unreadable_; }

 private:
  Media& media_;
  DeviceOffset position_;
  DeviceOffset end_;
  /// The same stretch of the segment from each trusted half.
  std::vector<Buffer> views_;
  DeviceOffset view_start_{};
  DeviceOffset view_end_{};
  std::set<DeviceOffset> unreadable_;
};

}  // namespace varve
