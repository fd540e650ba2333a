#include "nbd/client/codec_tuner.h"

#include <array>
#include <cmath>
#include <utility>

#include "store/chunk/bundle.h"

namespace varve {
namespace {

struct CodecLevel {
  Codec codec;
  int effort;
  /// Its time as a multiple of LZ4's, on source code and programs.
  double cost;
  /// How much it saves beyond the fastest zstd, as a share of what that saves beyond LZ4.
  double further_gain;
};

constexpr std::array<CodecLevel, 6> kCodecLevels{{{Codec::none, 0, 0.15, 0},
                                                  {Codec::lz4, 0, 1, 0},
                                                  {Codec::zstd, 1, 1.7, 0},
                                                  {Codec::zstd, 3, 2.7, 0.12},
                                                  {Codec::zstd, 6, 5.5, 0.3},
                                                  {Codec::zstd, 9, 8, 0.35}}};

constexpr std::uint64_t kBundlesPerSample = 8;
/// A raw bundle tells nothing of the data, so one in this many is compressed all the same.
constexpr std::uint64_t kBundlesPerRawSample = 64;
/// A shorter transfer would gain too little time for the space.
constexpr std::uint64_t kLeastBytesBeforeRaw = 8 * kMiB;
/// What an older measurement keeps of its weight at each new one.
constexpr double kMemory = 0.85;
/// A shorter stretch says more about buffers than about the link.
constexpr std::chrono::milliseconds kLeastPeriod{15};
constexpr std::uint64_t kLeastPeriodBytes = kMiB;

/// Packers that work for this share of the time count as the bottleneck.
constexpr double kBusyPackers = 0.5;

double blend(double older, double newer) { return (kMemory * older) + ((1 - kMemory) * newer); }

}  // namespace

CodecTuner::Choice CodecTuner::choose(const Packing& packing, bool has_room) {
  Choice choice{.settings = codec_settings_for(packing)};
  if (!choice.settings.is_adaptive) return choice;
  choice.takes_sample =
      bundles_++ % (level_ == kRaw ? kBundlesPerRawSample : kBundlesPerSample) == 0;
  choice.level = has_room && !choice.takes_sample ? level_ : std::max(level_, kLz4);
  choice.settings.codec = kCodecLevels.at(choice.level).codec;
  choice.settings.level = kCodecLevels.at(choice.level).effort;
  return choice;
}

double CodecTuner::zstd_gain(Bytes sample) {
  const auto size_under = [sample](const CodecSettings& settings) {
    BundleEncoder bundle;
    bundle.add_data(settings, 0, sample);
    return static_cast<double>(bundle.take().size());
  };
  return std::min(size_under({Codec::zstd, 1}) / size_under({Codec::lz4}), 1.0);
}

double CodecTuner::relative_size(std::size_t level) const {
  if (level == kRaw) return data_bytes_ / std::max(lz4_bytes_, 1.0);
  if (level == kLz4) return 1;
  const double gain = zstd_gain_.value_or(1);
  return gain * (1 - ((1 - gain) * kCodecLevels.at(level).further_gain));
}

void CodecTuner::count_packed(const Packed& bundle) {
  total_data_bytes_ += bundle.data_bytes;
  if (bundle.level == kRaw || bundle.data_bytes == 0) return;
  data_bytes_ = blend(data_bytes_, static_cast<double>(bundle.data_bytes));
  if (bundle.zstd_gain)
    zstd_gain_ = blend(zstd_gain_.value_or(*bundle.zstd_gain), *bundle.zstd_gain);
  const auto threads = static_cast<double>(std::max<std::size_t>(bundle.threads, 1));
  lz4_bytes_ =
      blend(lz4_bytes_, static_cast<double>(bundle.wire_bytes) / relative_size(bundle.level));
  lz4_seconds_ =
      blend(lz4_seconds_, bundle.time.count() / kCodecLevels.at(bundle.level).cost / threads);
  serial_share_ = blend(serial_share_, bundle.threads == 0 ? 1 : 0);
}

void CodecTuner::count_sent(std::uint64_t wire_bytes, Seconds busy, Seconds waited) {
  sent_bytes_ += wire_bytes;
  busy_ += busy;
  waited_ += waited;
  if (busy_ < kLeastPeriod || sent_bytes_ < kLeastPeriodBytes) return;
  const double seen = busy_.count() / static_cast<double>(std::exchange(sent_bytes_, 0));
  const double waiting_share = std::exchange(waited_, {}) / std::exchange(busy_, {});
  if (std::exchange(is_settling_, false)) return;
  estimate_link(seen, waiting_share);
  const std::size_t best = best_level();
  is_settling_ = std::exchange(level_, best) != best;
}

void CodecTuner::estimate_link(double seen, double waiting_share) {
  // One slow period may be a stall of the server's disk, which no codec would have shortened.
  const double lasting = std::min(seen, std::exchange(last_seen_, seen).value_or(seen));
  // Waiting alone does not prove a full link, because a local server takes the packers' cores.
  const double packing = lz4_seconds_ * kCodecLevels.at(level_).cost;
  const bool was_full = packing < kBusyPackers * seen * lz4_bytes_ * relative_size(level_);
  if (was_full) {
    link_seconds_per_byte_ = lasting;
  } else {
    // The link may be faster than it has looked, and only trying a lighter codec shows that.
    const double trust = level_ <= kLz4 ? 0.7 : (waiting_share > 0.5 ? 1 : 0.97);
    link_seconds_per_byte_ = trust * std::min(link_seconds_per_byte_, seen);
  }
}

double CodecTuner::predicted_time(std::size_t level) const {
  const double packing = lz4_seconds_ * kCodecLevels.at(level).cost;
  const double sending = lz4_bytes_ * relative_size(level) * link_seconds_per_byte_;
  // The two never overlap fully, least of all if the server runs on the same cores.
  return std::lerp(std::hypot(packing, sending), packing + sending, serial_share_);
}

std::size_t CodecTuner::best_level() const {
  // LZ4 is both small and cheap to read back, so another level must be clearly faster.
  std::size_t best = kLz4;
  double least_time = 0.9 * predicted_time(kLz4);
  for (std::size_t level = total_data_bytes_ < kLeastBytesBeforeRaw ? kLz4 : kRaw;
       level < kCodecLevels.size(); ++level) {
    if (predicted_time(level) >= least_time) continue;
    least_time = predicted_time(level);
    best = level;
  }
  return best;
}

}  // namespace varve
