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

  /// The levels are no compression, LZ4, and then ever stronger levels of zstd.
  static constexpr std::size_t kRaw = 0;
  static constexpr std::size_t kLz4 = 1;

  struct Choice {
    std::size_t level = kLz4;
    CodecSettings settings;
    /// Measure zstd_gain() on this bundle.
    bool takes_sample = false;
  };

  /// What one bundle took.
  struct Packed {
    std::size_t level = kLz4;
    std::uint64_t data_bytes = 0;
    std::uint64_t wire_bytes = 0;
    Seconds time{};
    std::optional<double> zstd_gain;
    /// How many bundles could be packed at once. Zero if the link had to stand idle for this one.
    std::size_t threads = 0;
  };

  /// For the next bundle. Unless the mode is `auto`, that decides. Data that would compress stays
  /// raw only if the store `has_room` for it.
  [[nodiscard]] Choice choose(const Packing& packing, bool has_room);
  /// The size of a sample under the fastest zstd, as a share of that under LZ4.
  [[nodiscard]] static double zstd_gain(Bytes sample);

  void count_packed(const Packed& bundle);
  /// `busy` is the time for which the link has had something to carry since the last call, and
  /// `waited` the part of it in which the client could do nothing else.
  void count_sent(std::uint64_t wire_bytes, Seconds busy, Seconds waited);

 private:
  /// `seen` is the seconds per byte of the latest period.
  void estimate_link(double seen, double waiting_share);
  /// As a share of the size under LZ4.
  [[nodiscard]] double relative_size(std::size_t level) const;
  [[nodiscard]] double predicted_time(std::size_t level) const;
  [[nodiscard]] std::size_t best_level() const;

  std::size_t level_ = kLz4;
  std::uint64_t bundles_ = 0;
  std::uint64_t total_data_bytes_ = 0;
  /// Moving averages for a bundle. The last two are scaled to what LZ4 would have given.
  double data_bytes_ = 0;
  double lz4_bytes_ = 0;
  double lz4_seconds_ = 0;
  std::optional<double> zstd_gain_;
  /// The share of bundles that were packed while the link stood idle.
  double serial_share_ = 0;
  double link_seconds_per_byte_ = 0;
  /// What the latest period alone gave for that.
  std::optional<double> last_seen_;

  /// The first period, and that after a change of level, show the pipeline more than the link.
  bool is_settling_ = true;
  /// Of the current period.
  std::uint64_t sent_bytes_ = 0;
  Seconds busy_{};
  Seconds waited_{};
};

}  // namespace varve
