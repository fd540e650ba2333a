// Keeps a pool of free segments that the host has space for, so that a full host under a sparse
// store is met while the reserve is still whole, and never by a write. Gives back the rest.
#pragma once

#include <functional>

#include "store/media/media.h"
#include "store/space/segments.h"

namespace varve {

class Provisioner {
 public:
  /// `wanted_bytes` says how much free space the store needs at hand.
  Provisioner(Executor& executor, Media& media, Segments& segments,
              std::function<std::uint64_t()> wanted_bytes, EventSink report);

  /// Backs segments until the pool is as large as it should be, or there are none to be had.
  Task<> fill();
  /// Fills and trims the pool in the background, until stop().
  Task<> run();
  void stop();

  /// True if the last attempt to back a segment failed.
  [[nodiscard]] bool is_host_full() const { return is_host_full_; }
  /// The unbacked segments that can be counted on.
  [[nodiscard]] std::uint64_t obtainable_bytes() const;

 private:
  [[nodiscard]] std::uint64_t wanted_segments() const;
  [[nodiscard]] std::uint64_t spare_segments() const;
  [[nodiscard]] std::vector<SegmentId> next_unbacked(std::uint64_t most);
  Task<Result<>> back(std::vector<SegmentId> run);
  void warn_if_host_fills();
  [[nodiscard]] bool has_surplus() const;
  [[nodiscard]] std::vector<SegmentId> take_surplus();
  Task<> give_back_surplus();

  Executor& executor_;
  Media& media_;
  Segments& segments_;
  std::function<std::uint64_t()> wanted_bytes_;
  EventSink report_;
  Mutex filling_;
  /// No unbacked segment lies before this one.
  std::uint32_t cursor_ = 0;
  bool is_host_full_ = false;
  bool has_warned_ = false;
  /// Free segments that the host still had space for when the store last stopped.
  std::vector<SegmentId> leftovers_;
  std::optional<Instant> stop_deadline_;
};

}  // namespace varve
