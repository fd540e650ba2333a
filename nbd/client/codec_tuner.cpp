#include "nbd/client/codec_tuner.h"

#include <array>
#include <cmath>

#include "store/chunk/bundle.h"

namespace varve {
namespace {

struct CodecLevel {
  int zstd_level;
  /// Its time as a multiple of LZ4's, on source code and programs.
  double cost;
  /// How much it saves beyond the fastest zstd, as a share of what that saves beyond LZ4.
  double further_gain;
};

constexpr std::array<CodecLevel, 5> kCodecLevels{
    {{0, 1, 0}, {1, 1.7, 0}, {3, 2.3, 0.12}, {6, 6.5, 0.3}, {9, 10, 0.35}}};

constexpr std::uint64_t kBundlesPerSample = 8;
/// What an older measurement keeps of its weight at each new one.
constexpr double kMemory = 0.85;
/// A shorter stretch says more about buffers than about the link.
constexpr std::chrono::milliseconds kLeastPeriod{40};
constexpr std::uint64_t kLeastPeriodBytes = kMiB;

double blend(double older, double newer) { return (kMemory * older) + ((1 - kMemory) * newer); }

}  // namespace

CodecSettings CodecTuner::settings_for(const Packing& packing) const {
  CodecSettings settings = codec_settings_for(packing);
  if (!settings.is_adaptive || level_ == 0) return settings;
  settings.codec = Codec::zstd;
  settings.level = kCodecLevels.at(level_).zstd_level;
  return settings;
}

bool CodecTuner::wants_sample() { return bundles_++ % kBundlesPerSample == 0; }

double CodecTuner::zstd_gain(Bytes sample) {
  const auto size_under = [sample](const CodecSettings& settings) {
    BundleEncoder bundle;
    bundle.add_data(settings, 0, sample);
    return static_cast<double>(bundle.take().size());
  };
  return std::min(size_under({Codec::zstd, 1}) / size_under({Codec::lz4}), 1.0);
}

double CodecTuner::relative_size(std::size_t level) const {
  if (level == 0) return 1;
  const double gain = zstd_gain_.value_or(1);
  return gain * (1 - ((1 - gain) * kCodecLevels.at(level).further_gain));
}

void CodecTuner::count_packed(const Packed& bundle) {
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
  const double seen = busy_.count() / static_cast<double>(sent_bytes_);
  // A link that is not kept full is faster than it has looked, but only trying shows by how much.
  const bool was_full = waited_ > busy_ / 2;
  link_seconds_per_byte_ = was_full ? seen : kMemory * std::min(link_seconds_per_byte_, seen);
  sent_bytes_ = 0;
  busy_ = waited_ = {};
  choose();
}

double CodecTuner::predicted_time(std::size_t level) const {
  const double packing = lz4_seconds_ * kCodecLevels.at(level).cost;
  const double sending = lz4_bytes_ * relative_size(level) * link_seconds_per_byte_;
  // The two never overlap fully, least of all if the server runs on the same cores.
  return std::lerp(std::hypot(packing, sending), packing + sending, serial_share_);
}

void CodecTuner::choose() {
  // LZ4 is the cheapest to read back, so zstd must be clearly better.
  double best = 0.9 * predicted_time(0);
  level_ = 0;
  for (std::size_t level = 1; level < kCodecLevels.size(); ++level) {
    if (predicted_time(level) >= best) continue;
    best = predicted_time(level);
    level_ = level;
  }
}

}  // namespace varve
