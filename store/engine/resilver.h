// Brings a stale half up to date, a piece at a time, while both halves take new writes.
//
// It copies the segments that were in use when it began. It must take turns with other background
// work, so that only the log can be writing meanwhile, and the log only appends.
#pragma once

#include "store/log/record_stream.h"

namespace varve {

class Resilver {
 public:
  Resilver(Media& media, Segments& segments, RecordStream& log, EventSink report)
      : media_(media), segments_(segments), log_(log), report_(std::move(report)) {}

  [[nodiscard]] bool has_work() const { return media_.stale_half() != nullptr; }
  Task<Result<>> advance();

 private:
  Task<Result<>> begin(std::shared_ptr<Device> target);
  /// How many bytes of a segment the half lacks.
  [[nodiscard]] std::uint64_t bytes_to_copy(SegmentId id) const;
  Task<Result<>> copy_piece(Device& target);

  Media& media_;
  Segments& segments_;
  RecordStream& log_;
  EventSink report_;
  std::weak_ptr<Device> target_;
  /// Where the log stood, and the allocation clock, when the half began to take writes.
  LogPosition log_start_;
  std::uint32_t start_clock_ = 0;
  std::uint32_t segment_ = 0;
  std::uint64_t offset_ = 0;
};

}  // namespace varve
