#include "nbd/client/codec_tuner.h"

#include <gtest/gtest.h>

namespace varve {
namespace {

/// Made-up costs, for a mebibyte under LZ4.
struct TunedLink {
  double packing_seconds = 0.002;
  double zstd_gain = 0.66;
  double bytes_per_second = 0;
};

/// Sends bundles as a pipeline with two threads would.
void drive(CodecTuner& tuner, const TunedLink& link, int bundles) {
  constexpr std::array kCosts{1.0, 1.7, 2.3, 6.5, 10.0};
  using Seconds = CodecTuner::Seconds;
  for (int i = 0; i < bundles; ++i) {
    const double bytes = 450'000 * (tuner.level() == 0 ? 1 : link.zstd_gain);
    const double packing = link.packing_seconds * kCosts.at(tuner.level());
    const double sending = bytes / link.bytes_per_second;
    tuner.count_packed(
        {tuner.level(), static_cast<std::uint64_t>(bytes), Seconds(packing), link.zstd_gain, 2});
    const double time = std::max(packing / 2, sending);
    tuner.count_sent(static_cast<std::uint64_t>(bytes), Seconds(time),
                     Seconds(time - (packing / 2)));
  }
}

TEST(CodecTunerTest, ItFollowsTheLinkBothWays) {
  CodecTuner tuner;
  drive(tuner, {.bytes_per_second = 2e9}, 200);
  EXPECT_EQ(tuner.settings_for({}).codec, Codec::lz4);
  drive(tuner, {.bytes_per_second = 12.5e6}, 20);
  EXPECT_EQ(tuner.settings_for({}).codec, Codec::zstd);
  EXPECT_GE(tuner.settings_for({}).level, 6);
  drive(tuner, {.bytes_per_second = 2e9}, 400);
  EXPECT_EQ(tuner.settings_for({}).codec, Codec::lz4);
}

TEST(CodecTunerTest, ASlowProcessorOrStubbornDataKeepsItAtTheFastestCodec) {
  for (const TunedLink link : {TunedLink{.packing_seconds = 0.2, .bytes_per_second = 12.5e6},
                               TunedLink{.zstd_gain = 0.98, .bytes_per_second = 12.5e6}}) {
    CodecTuner tuner;
    drive(tuner, link, 100);
    EXPECT_EQ(tuner.settings_for({}).codec, Codec::lz4);
  }
}

TEST(CodecTunerTest, AnExplicitModeDecides) {
  CodecTuner tuner;
  drive(tuner, {.bytes_per_second = 1e6}, 20);
  EXPECT_EQ(tuner.settings_for({Compression::lz4}).codec, Codec::lz4);
  EXPECT_EQ(tuner.settings_for({Compression::none}).codec, Codec::none);
  EXPECT_EQ(tuner.settings_for({Compression::zstd, 2}).level, 2);
}

}  // namespace
}  // namespace varve
