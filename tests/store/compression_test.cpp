// Bundles of stored chunks, and the modes of compression, on the simulated disk.

#include <random>

#include "store/chunk/adaptation.h"
#include "store/chunk/bundle.h"
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

using namespace std::chrono_literals;

Bytes view_of(std::string_view text) { return std::as_bytes(std::span(text)); }

/// Text on which zstd does much better than LZ4.
std::string prose(std::size_t length, std::uint64_t seed) {
  std::mt19937_64 chance(seed);
  std::string text;
  while (text.size() < length) {
    text += fmt::format("item_{} = {};\n", chance() % 50, chance() % 999);
  }
  return text.substr(0, length);
}

Blob bundle_of(CodecSettings settings, std::uint64_t offset, std::string_view data) {
  BundleEncoder bundle;
  bundle.add_data(settings, offset, view_of(data));
  return bundle.take();
}

class CompressionTest : public StoreTest {
 protected:
  Blob read_bundle(std::string_view name, const std::vector<Range>& ranges) {
    Blob bundle(max_bundle_bytes(ranges));
    bundle.resize(must(attach(name)->read_bundle(ranges, bundle)).bundle_bytes);
    return bundle;
  }

  std::set<Codec> codecs_in(std::string_view name, Range range) {
    std::set<Codec> codecs;
    const Blob bundle = read_bundle(name, {range});
    for (BundleDecoder pieces(bundle); const auto piece = pieces.next();) {
      if (!piece->is_hole()) codecs.insert(piece->packed.chunk.codec);
    }
    return codecs;
  }
};

TEST_F(CompressionTest, ChunksOfEveryCodecAreStoredAndReturnedAsTheyCame) {
  const std::string data = prose(100'000, 1) + zeroes(200'000) + noise(100'000, 2);
  for (const CodecSettings settings :
       {CodecSettings{Codec::none}, CodecSettings{Codec::lz4, 8}, CodecSettings{Codec::lz4hc},
        CodecSettings{Codec::zstd, 7}}) {
    const Blob bundle = bundle_of(settings, 777, data);
    must(attach("disk")->write_bundle(bundle));
    EXPECT_TRUE(read_bundle("disk", {{777, data.size()}}) == bundle);
    flush();
    crash();
    ASSERT_TRUE(open());
    EXPECT_TRUE(read_bundle("disk", {{777, data.size()}}) == bundle);
    EXPECT_TRUE(same_bytes(read("disk", {777, data.size()}), data));
  }
}

TEST_F(CompressionTest, OneFalseChunkRefusesItsWholeBundle) {
  const std::string data = prose(8192, 1);
  Blob scratch(data.size());
  for (const Codec codec : {Codec::lz4, Codec::zstd}) {
    const PackedChunk sound = pack_chunk({codec}, view_of(data), scratch);
    const auto holding = [&](Bytes stored, std::uint64_t length, Codec declared) {
      const Chunk chunk{.checksum = checksum_of(stored),
                        .stored_bytes = static_cast<std::uint32_t>(stored.size()),
                        .codec = declared};
      return BundlePiece{{kMiB, length}, {chunk, stored}};
    };
    Blob twice(sound.stored.begin(), sound.stored.end());
    twice.insert(twice.end(), sound.stored.begin(), sound.stored.end());
    // One literal, a match of 19 bytes at distance 0, and twelve more literals.
    const std::string itself = std::string("\x1fx\0\0\0\xc0", 6) + std::string(12, 'y');
    BundlePiece false_checksum{{kMiB, 8192}, sound};
    false_checksum.packed.chunk.checksum = Checksum{1};

    for (const BundlePiece& piece :
         {false_checksum, holding(sound.stored, 8191, codec), holding(sound.stored, 8193, codec),
          holding(sound.stored, 8192, codec == Codec::lz4 ? Codec::zstd : Codec::lz4),
          holding(sound.stored, 8192, Codec{9}), holding(sound.stored.first(99), 8192, codec),
          holding(twice, 16384, codec), holding(sound.stored, kGiB, codec),
          holding(view_of(itself), 32, Codec::lz4), BundlePiece{{kMiB - 4096, 8192}, sound},
          BundlePiece{{kVolumeBytes, 8192}, sound}}) {
      BundleEncoder bundle;
      bundle.add({{0, 8192}, sound});
      bundle.add(piece);
      const Blob bytes = bundle.take();
      EXPECT_FALSE(executor.run(attach("disk")->write_bundle(bytes))) << piece.range.length;
    }
  }
  EXPECT_EQ(data_bytes(), 0);
}

TEST_F(CompressionTest, ASmallBundleThatUnpacksToTooMuchIsRefused) {
  const Blob bundle = bundle_of({Codec::zstd}, 0, std::string(kMaxBundleDataBytes + 1, 'x'));
  ASSERT_LT(bundle.size(), 4 * kKiB);
  EXPECT_EQ(executor.run(attach("disk")->write_bundle(bundle)).error().code, Errc::invalid);
}

TEST_F(CompressionTest, BundlesCopyAnyPatchwork) {
  constexpr std::uint64_t kSpan = 256 * kKiB;
  must(store->create({.name = "copy", .size_bytes = kSpan}));
  std::mt19937_64 chance(1);
  for (std::uint64_t round = 0; round < 20; ++round) {
    must(store->set("disk", {kCompress, {static_cast<Compression>(round % 5)}}));
    for (int i = 0; i < 40; ++i) {
      const std::uint64_t length = 1 + (chance() % (std::uint64_t{2} << (chance() % 16)));
      const Range range{chance() % (kSpan - length), length};
      if (i % 4 == 0) zero("disk", range);
      if (i % 4 != 0) write("disk", range.offset, (i % 4 == 1 ? noise : prose)(length, chance()));
    }
    for (std::uint64_t at = 0; round == 10 && at < 1200; at += 2) zero("disk", {70'000 + at, 1});
    const std::uint64_t cut = 1 + (chance() % (kSpan - 1));
    const Blob bundle = read_bundle("disk", {{0, cut}, between(cut, kSpan)});
    must(attach("copy")->write_bundle(bundle));
    ASSERT_TRUE(same_bytes(read("copy", {0, kSpan}), read("disk", {0, kSpan}))) << round;
  }
}

TEST_F(CompressionTest, ScatteredChangesTravelAtAboutTheirStoredSize) {
  must(store->set("disk", {kCompress, {Compression::zstd}}));
  write("disk", 0, prose(4 * kMiB, 1));
  commit();
  const std::uint64_t before = data_bytes();
  std::vector<Range> changed;
  for (std::uint64_t at = 0; at < 4 * kMiB; at += 100 * kKiB) {
    write("disk", at, prose(4096, at));
    write("disk", at + 1024, prose(512, at + 1));
    changed.push_back({at, 4096});
  }
  EXPECT_LE(read_bundle("disk", changed).size(), (data_bytes() - before) * 12 / 10);
}

TEST_F(CompressionTest, OverwrittenBytesOfAChunkDoNotTravel) {
  const std::string data = noise(8192, 1);
  write("disk", 0, data);
  zero("disk", {100, 32});
  const Blob bundle = read_bundle("disk", {{0, 8192}});
  EXPECT_TRUE(std::ranges::search(bundle, view_of(data).subspan(100, 32)).empty());
  EXPECT_FALSE(std::ranges::search(bundle, view_of(data).subspan(200, 32)).empty());
}

TEST_F(CompressionTest, ADamagedChunkIsNotHandedOut) {
  const std::string data = noise(8192, 1);
  write("disk", 0, data);
  close();
  disk.poke(find_on_disk(data) + 100, view_of("damage"));
  ASSERT_TRUE(open());
  stays_sound = false;
  const std::vector<Range> ranges{{0, 8192}};
  Blob bundle(max_bundle_bytes(ranges));
  EXPECT_FALSE(executor.run(attach("disk")->read_bundle(ranges, bundle)));
}

TEST_F(CompressionTest, TheLevelAndTheLeastSavingLastAndTakeEffect) {
  const std::string data = noise(48 * kKiB, 1) + std::string(16 * kKiB, 'x');
  must(store->set("disk", {kCompress, {Compression::zstd, 9}}));
  must(store->set("disk", {kMinSaving, 30}));
  crash();
  ASSERT_TRUE(open());
  close();
  ASSERT_TRUE(open());
  EXPECT_EQ(store->volumes().at(0).settings.get(kCompress).level, 9);
  write("disk", 0, data);
  EXPECT_EQ(codecs_in("disk", {0, data.size()}), std::set{Codec::none});
  must(store->set("disk", {kMinSaving, 20}));
  write("disk", 0, data);
  EXPECT_EQ(codecs_in("disk", {0, data.size()}), std::set{Codec::zstd});
  EXPECT_FALSE(executor.run(store->set("disk", {kMinSaving, 100})));
}

TEST_F(CompressionTest, TheCleanerPacksColdDataHarderOnlyUnderAuto) {
  constexpr std::uint64_t kColdBytes = 256 * kKiB;
  must(store->create({"fixed", kColdBytes, "", {kCompress, {Compression::lz4}}}));
  must(store->create({"hot", 32 * kMiB, "", {kCompress, {Compression::none}}}));
  const std::string cold = prose(kColdBytes, 1);
  const std::string hot = noise(64 * kKiB, 2);
  for (std::uint64_t at = 0; at < kColdBytes; at += 32 * kKiB) {
    write("disk", at, cold.substr(at, 32 * kKiB));
    write("fixed", at, cold.substr(at, 32 * kKiB));
    write("hot", 4 * at, hot + hot);
  }
  commit();
  write("disk", 5000, "shared by two epochs but for this");
  commit();
  must(store->rollback("disk", Epoch{1}, false));

  std::mt19937_64 chance(1);
  const auto churn = [&](std::uint64_t bytes) {
    for (std::uint64_t done = 0; done < bytes; done += hot.size()) {
      write("hot", kMiB + (chance() % 480 * hot.size()), hot);
      if (done % kMiB == 0) executor.run(executor.sleep(100ms));
    }
  };
  churn(128 * kMiB);
  EXPECT_EQ(codecs_in("disk", {0, kColdBytes}), std::set{Codec::lz4});
  zero("hot", {0, kMiB});
  churn(32 * kMiB);
  EXPECT_TRUE(codecs_in("disk", {0, kColdBytes}).contains(Codec::zstd));
  EXPECT_EQ(codecs_in("fixed", {0, kColdBytes}), std::set{Codec::lz4});
  for (const char* name : {"disk", "disk@1", "fixed"}) {
    EXPECT_TRUE(same_bytes(read(name, {0, kColdBytes}), cold)) << name;
  }
}

TEST_F(CompressionTest, OneByteOfAWellPackedChunkKeepsItsSegment) {
  write("disk", 0, std::string(16 * kKiB, 'x'));
  zero("disk", between(1, 16 * kKiB));
  const std::string hot = noise(kMiB, 1);
  for (int round = 0; round < 150; ++round) write("disk", kMiB, hot);
  close();
  ASSERT_TRUE(open());
  EXPECT_EQ(read("disk", {0, 2}), std::string("x\0", 2));
}

TEST(RawStreakTest, SkipsNoiseButLosesNoSavingOnMixedData) {
  const CodecSettings adaptive = codec_settings_for({});
  Blob scratch(16 * kKiB);
  RawStreak streak;
  const auto is_raw = [&](const std::string& data) {
    return streak.pack(adaptive, view_of(data), scratch).chunk.codec == Codec::none;
  };
  for (std::uint64_t seed = 0; seed < 100; ++seed) {
    for (int i = 0; i < 6; ++i) ASSERT_TRUE(is_raw(noise(16 * kKiB, seed)));
    const std::string tenth = seed % 2 == 0 ? zeroes(1600) : prose(4000, seed);
    EXPECT_FALSE(is_raw(noise(16 * kKiB, seed).replace(seed * 120, tenth.size(), tenth))) << seed;
  }

  // Only a full try can see that noise repeats, and one comes soon.
  for (int i = 0; i < 6; ++i) ASSERT_TRUE(is_raw(noise(16 * kKiB, 1)));
  const std::string repeating = noise(7001, 1) + noise(7001, 1);
  int skipped = 0;
  while (skipped < 100 && is_raw(repeating)) ++skipped;
  EXPECT_GT(skipped, 0);
  EXPECT_LT(skipped, 32);
  EXPECT_FALSE(is_raw(repeating));
}

TEST(PackingPaceTest, HurriesOnlyWhileJobsQueue) {
  PackingPace pace(2);
  Instant now{1h};
  const auto work_for_a_second = [&] {
    int acceleration = 0;
    for (int i = 0; i < 1000; ++i) {
      acceleration = pace.begin_job(now);
      pace.end_job(now += 1ms);
    }
    return acceleration;
  };
  EXPECT_EQ(pace.begin_job(now), 1);
  EXPECT_EQ(work_for_a_second(), 1);
  EXPECT_EQ(pace.begin_job(now), 1);
  EXPECT_EQ(work_for_a_second(), PackingPace::kMaxAcceleration);
  pace.end_job(now);
  pace.end_job(now);
  EXPECT_EQ(pace.begin_job(now + 2s), 1);
}

}  // namespace
}  // namespace varve::test
