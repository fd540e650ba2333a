// How the `auto` mode spends less time on compression where that is wasted, or too dear.
#pragma once

#include "iouring/executor.h"
#include "store/chunk/codec.h"

namespace varve {

/// Packs one writer's chunks, and stops trying while its data does not compress.
///
/// Nothing is skipped on the past alone: after a few raw chunks in a row, each further one is
/// sampled, and stays untried only if the sample looks like noise. Some are tried all the same,
/// since a sample cannot see that noise repeats.
class RawStreak {
 public:
  [[nodiscard]] PackedChunk pack(const CodecSettings& settings, Bytes data, MutableBytes scratch);

 private:
  std::uint32_t length_ = 0;
};

/// Chooses LZ4's acceleration by how much of the time packing has had to queue for a worker.
class PackingPace {
 public:
  static constexpr int kMaxAcceleration = 8;

  explicit PackingPace(std::size_t workers) : workers_(workers) {}

  /// Call around each job that goes to a worker. Returns the acceleration for this one.
  [[nodiscard]] int begin_job(Instant now);
  void end_job(Instant now);

 private:
  void advance_to(Instant now);

  std::size_t workers_;
  std::size_t jobs_ = 0;
  int acceleration_ = 1;
  Instant period_start_{};
  Instant last_change_{};
  /// In this period.
  Duration queued_{};
};

}  // namespace varve
