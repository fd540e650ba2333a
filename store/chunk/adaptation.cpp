#include "store/chunk/adaptation.h"

#include <array>

namespace varve {
namespace {

constexpr std::uint32_t kRawChunksBeforeSampling = 4;
constexpr std::uint32_t kChunksPerFullTry = 32;

constexpr Duration kPacePeriod = std::chrono::milliseconds(100);

/// Counts the pairs of equal bytes in a sample that is spread over all of `data`.
bool looks_like_noise(Bytes data) {
  constexpr std::size_t kPlaces = 64;
  constexpr std::size_t kBytesPerPlace = 8;
  // Noise gives 511 pairs, with a standard deviation of 23. Zeroes in 3% of the data add 120.
  constexpr unsigned kMaxPairs = 590;
  const std::size_t stride = data.size() / kPlaces;
  if (stride < kBytesPerPlace) return false;

  std::array<std::uint16_t, 256> seen{};
  unsigned pairs = 0;
  for (std::size_t place = 0; place < kPlaces; ++place) {
    // The shift keeps the sample from falling in step with the data's own blocks.
    const std::size_t shift = (stride - kBytesPerPlace) * ((place * 27) % kPlaces) / kPlaces;
    for (const std::byte byte : data.subspan((place * stride) + shift, kBytesPerPlace)) {
      pairs += seen.at(std::to_integer<std::uint8_t>(byte))++;
    }
  }
  return pairs <= kMaxPairs;
}

}  // namespace

PackedChunk RawStreak::pack(const CodecSettings& settings, Bytes data, MutableBytes scratch) {
  const bool skips = settings.is_adaptive && length_ >= kRawChunksBeforeSampling &&
                     length_ % kChunksPerFullTry != 0 && looks_like_noise(data);
  const PackedChunk packed =
      pack_chunk(skips ? CodecSettings{Codec::none} : settings, data, scratch);
  length_ = packed.chunk.codec == Codec::none ? length_ + 1 : 0;
  return packed;
}

void PackingPace::advance_to(Instant now) {
  if (jobs_ > workers_) queued_ += now - last_change_;
  last_change_ = now;
  const Duration period = now - period_start_;
  if (period < kPacePeriod) return;
  if (queued_ >= period * 9 / 10) {
    acceleration_ = std::min(acceleration_ * 2, kMaxAcceleration);
  } else if (queued_ < period / 2) {
    acceleration_ = queued_ < period / 10 ? 1 : std::max(acceleration_ / 2, 1);
  }
  period_start_ = now;
  queued_ = {};
}

int PackingPace::begin_job(Instant now) {
  advance_to(now);
  ++jobs_;
  return acceleration_;
}

void PackingPace::end_job(Instant now) {
  advance_to(now);
  --jobs_;
}

}  // namespace varve
