// Chooses the codec that gets data through a link soonest, from what packing and sending have cost
// lately. Pure: no I/O, no locks, no clock.
//
// A stronger codec pays while the link is the bottleneck, the processor has time to spare, and the
// data shrinks by it. The tuner measures all three, and predicts the time that each level takes.
#pragma once

#include <chrono>
#include <optional>

#include "store/chunk/codec.h"

namespace varve {

class CodecTuner {
 public:
  using Seconds = std::chrono::duration<double>;

  /// What one bundle took.
  struct Packed {
    std::size_t level = 0;
    std::uint64_t wire_bytes = 0;
    Seconds time{};
    /// As given by zstd_gain(), if that was asked for.
    std::optional<double> zstd_gain;
    /// How many bundles could be packed at once. Zero if the link had to stand idle for this one.
    std::size_t threads = 0;
  };

  /// Level 0 is LZ4, and the others are ever stronger levels of zstd.
  [[nodiscard]] std::size_t level() const { return level_; }
  [[nodiscard]] CodecSettings settings_for(const Packing& packing) const;
  /// True for every few bundles.
  [[nodiscard]] bool wants_sample();
  /// The size of a sample under the fastest zstd, as a share of that under LZ4.
  [[nodiscard]] static double zstd_gain(Bytes sample);

  void count_packed(const Packed& bundle);
  /// `busy` is the time for which the link has had something to carry since the last call, and
  /// `waited` the part of it in which the client could do nothing else.
  void count_sent(std::uint64_t wire_bytes, Seconds busy, Seconds waited);

 private:
  [[nodiscard]] double relative_size(std::size_t level) const;
  [[nodiscard]] double predicted_time(std::size_t level) const;
  void choose();

  std::size_t level_ = 0;
  std::uint64_t bundles_ = 0;
  /// Decaying sums, scaled to what LZ4 would have given.
  double lz4_bytes_ = 0;
  double lz4_seconds_ = 0;
  std::optional<double> zstd_gain_;
  /// The share of bundles that were packed while the link stood idle.
  double serial_share_ = 0;
  double link_seconds_per_byte_ = 0;

  /// Since the latest choice.
  std::uint64_t sent_bytes_ = 0;
  Seconds busy_{};
  Seconds waited_{};
};

}  // namespace varve
