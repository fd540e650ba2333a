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

/// Sends bundles as a pipeline with two threads would, and gives the codec of the last.
CodecSettings drive(CodecTuner& tuner, const TunedLink& link, int bundles, bool has_room = true) {
  constexpr std::array kCosts{0.15, 1.0, 1.7, 2.7, 5.5, 8.0};
  using Seconds = CodecTuner::Seconds;
  CodecTuner::Choice choice;
  for (int i = 0; i < bundles; ++i) {
    choice = tuner.choose({}, has_room);
    double bytes = choice.level == CodecTuner::kRaw ? kMiB : 450'000;
    if (choice.level > CodecTuner::kLz4) bytes *= link.zstd_gain;
    const double packing = link.packing_seconds * kCosts.at(choice.level);
    const double time = std::max(packing / 2, bytes / link.bytes_per_second);
    tuner.count_packed({choice.level, kMiB, static_cast<std::uint64_t>(bytes), Seconds(packing),
                        link.zstd_gain, 2});
    tuner.count_sent(static_cast<std::uint64_t>(bytes), Seconds(time),
                     Seconds(time - (packing / 2)));
  }
  return choice.settings;
}

TEST(CodecTunerTest, ItFollowsTheLinkBothWays) {
  CodecTuner tuner;
  EXPECT_EQ(drive(tuner, {.bytes_per_second = 2e9}, 200).codec, Codec::none);
  const CodecSettings slow = drive(tuner, {.bytes_per_second = 12.5e6}, 20);
  EXPECT_EQ(slow.codec, Codec::zstd);
  EXPECT_GE(slow.level, 6);
  EXPECT_EQ(drive(tuner, {.bytes_per_second = 2e9}, 600).codec, Codec::none);
}

TEST(CodecTunerTest, ItCompressesForAStoreThatIsShortOfRoom) {
  CodecTuner tuner;
  EXPECT_EQ(drive(tuner, {.bytes_per_second = 2e9}, 200, false).codec, Codec::lz4);
}

TEST(CodecTunerTest, ASlowProcessorOrStubbornDataKeepsItFromZstd) {
  for (const TunedLink link : {TunedLink{.packing_seconds = 0.07, .bytes_per_second = 12.5e6},
                               TunedLink{.zstd_gain = 0.98, .bytes_per_second = 12.5e6}}) {
    CodecTuner tuner;
    EXPECT_NE(drive(tuner, link, 100).codec, Codec::zstd);
  }
}

TEST(CodecTunerTest, AnExplicitModeDecides) {
  CodecTuner tuner;
  drive(tuner, {.bytes_per_second = 1e6}, 20);
  EXPECT_EQ(tuner.choose({Compression::lz4}, true).settings.codec, Codec::lz4);
  EXPECT_EQ(tuner.choose({Compression::none}, true).settings.codec, Codec::none);
  EXPECT_EQ(tuner.choose({Compression::zstd, 2}, true).settings.level, 2);
}

}  // namespace
}  // namespace varve
