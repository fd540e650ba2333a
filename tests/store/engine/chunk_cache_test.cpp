#include "store/engine/chunk_cache.h"

#include <gtest/gtest.h>

namespace varve::test {
namespace {

class ChunkCacheTest : public ::testing::Test {
 protected:
  static constexpr std::uint32_t kChunkBytes = 16 * kKiB;

  static Chunk chunk_at(std::uint64_t number) {
    return {DeviceOffset{number * kChunkBytes}, Checksum{number}, kChunkBytes, kChunkBytes};
  }

  /// As a client does, a quarter at a time.
  void read_whole(std::uint64_t number) {
    const Extent quarter{.range = {0, kChunkBytes / 4}, .chunk = chunk_at(number)};
    for (int i = 0; i < 4; ++i) {
      if (!cache.read(quarter)) cache.insert(quarter.chunk, Blob(kChunkBytes), kChunkBytes / 4);
    }
  }

  std::uint64_t limit = kMiB;
  ChunkCache cache{[this] { return limit; }};
};

TEST_F(ChunkCacheTest, AScanDoesNotDisplaceWhatWasReadTwice) {
  for (std::uint64_t i = 0; i < 40; ++i) read_whole(i % 20);
  for (std::uint64_t i = 100; i < 1000; ++i) read_whole(i);
  for (std::uint64_t i = 0; i < 20; ++i) EXPECT_TRUE(cache.contains(chunk_at(i))) << i;
  EXPECT_FALSE(cache.contains(chunk_at(100)));
  EXPECT_LE(cache.bytes(), limit);
}

TEST_F(ChunkCacheTest, AnotherChunkAtAReusedAddressIsNotFound) {
  read_whole(1);
  Chunk successor = chunk_at(1);
  successor.checksum = Checksum{7};
  EXPECT_FALSE(cache.contains(successor));
}

TEST_F(ChunkCacheTest, RemembersOnlyRecentMisses) {
  EXPECT_FALSE(cache.misses_again(chunk_at(1)));
  EXPECT_TRUE(cache.misses_again(chunk_at(1)));
  for (std::uint64_t i = 2; i < 100'000; ++i) ASSERT_FALSE(cache.misses_again(chunk_at(i)));
  EXPECT_FALSE(cache.misses_again(chunk_at(1)));
}

TEST_F(ChunkCacheTest, GivesUpAllItsMemoryWhenTheLimitFalls) {
  for (std::uint64_t i = 0; i < 60; ++i) read_whole(i % 40);
  limit = 0;
  cache.shrink();
  read_whole(100);
  EXPECT_EQ(cache.bytes(), 0);
}

}  // namespace
}  // namespace varve::test
