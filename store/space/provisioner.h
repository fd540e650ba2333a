// Keeps host space at hand, so that a full host under a sparse store is met while there is still a
// way out, and gives back the rest.
//
// It keeps a pool of free segments that the host has allocated. Where even those can be refused, it
// also keeps the device's spare space whole, which refused writes draw on.
#pragma once

#include <functional>

#include "store/media/media.h"
#include "store/space/segments.h"

namespace varve {

class Provisioner {
 public:
  /// `wanted_bytes` says how much free space the store needs at hand. Up to `buffered_bytes` more
  /// have been acknowledged but not written.
  Provisioner(Executor& executor, Media& media, Segments& segments,
              std::function<std::uint64_t()> wanted_bytes, std::uint64_t buffered_bytes,
              EventSink report)
      : executor_(executor),
        media_(media),
        segments_(segments),
        wanted_bytes_(std::move(wanted_bytes)),
        buffered_bytes_(buffered_bytes),
        report_(std::move(report)) {}

  /// Makes the pool and the spare space as large as they should be, as far as the host allows.
  Task<> fill();
  /// Fills and trims the pool in the background, until stop().
  Task<> run();
  void stop();
  /// Call when segments have become unbacked behind its back.
  void rescan() {
    cursor_ = 0;
    leftovers_.clear();
    has_found_leftovers_ = false;
  }
  /// For a write that the host has refused. False if no free segment has host space to give back.
  Task<bool> give_back_for_write();

  /// True if the last fill() did not get all that it asked for.
  [[nodiscard]] bool is_host_full() const { return is_host_full_; }
  /// Of the half whose host has the least, or the largest number if none is a sparse file.
  [[nodiscard]] std::uint64_t host_free_bytes() const;
  /// The unbacked segments that can be counted on.
  [[nodiscard]] std::uint64_t obtainable_bytes() const;
  /// Of the half that has the least, or the largest number if no half needs any.
  [[nodiscard]] std::uint64_t spare_bytes() const;
  /// True if more writes could use up the way out.
  [[nodiscard]] bool is_short_of_spare() const { return spare_bytes() < wanted_spare_bytes(); }

 private:
  [[nodiscard]] std::uint64_t wanted_segments() const;
  [[nodiscard]] std::uint64_t slack_segments() const;
  [[nodiscard]] std::uint64_t wanted_spare_bytes() const;
  [[nodiscard]] bool is_host_refusing() const;
  void find_leftovers();

  [[nodiscard]] std::vector<SegmentId> next_unbacked(std::uint64_t most);
  [[nodiscard]] std::uint64_t allocated_in_pool() const;
  Task<Result<>> write_zeroes(SegmentId id);
  Task<Result<>> back(std::vector<SegmentId> run);
  Task<Result<>> back_pool();
  void trust_leftovers();
  /// Brings the pool to this size with segments that the host has not allocated.
  void pad_pool(std::uint64_t size);
  /// Gives each half somewhat more than is wanted. False if some half is left with less.
  Task<bool> resize_spares(std::uint64_t wanted);
  /// Makes the spare space whole, if need be with host space from free segments.
  Task<Result<>> recover_spare();
  void warn_if_host_fills();

  [[nodiscard]] bool has_surplus() const;
  [[nodiscard]] std::vector<SegmentId> take_surplus();
  Task<> give_back(std::vector<SegmentId> taken);
  Task<> give_back_surplus();
  /// Some of the surplus or else one segment of the pool, whose stamp is at least `least_stamp`.
  Task<bool> give_back_some(std::uint32_t least_stamp);

  Executor& executor_;
  Media& media_;
  Segments& segments_;
  std::function<std::uint64_t()> wanted_bytes_;
  std::uint64_t buffered_bytes_;
  EventSink report_;
  Mutex filling_{executor_};
  /// No unbacked segment lies before this one.
  std::uint32_t cursor_ = 0;
  bool is_host_full_ = false;
  bool has_warned_ = false;
  bool has_filled_ = false;
  bool has_found_leftovers_ = false;
  /// Free segments that the host still had space for when the store last stopped.
  std::vector<SegmentId> leftovers_;
  std::optional<Instant> stop_deadline_;
};

}  // namespace varve
