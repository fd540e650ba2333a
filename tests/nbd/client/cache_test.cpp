// The write-back library, through its public header and on real servers.

#include <future>
#include <random>

#include "tests/nbd/client/group_test.h"
#include "varve/write_back.h"

namespace varve::test {
namespace {

using client::Change;
using client::WriteBackCache;
using Code = client::Status::Code;

constexpr client::Options kNeverByAge{.max_age = std::chrono::hours(1)};

std::span<const std::byte> bytes_in(std::string_view text) {
  return std::as_bytes(std::span(text));
}

::testing::AssertionResult is_ok(const client::Status& status) {
  return status ? ::testing::AssertionSuccess() : ::testing::AssertionFailure() << status.message;
}

std::string read_from(WriteBackCache& from, std::size_t volume, std::uint64_t offset = 0,
                      std::size_t length = 4) {
  std::string data(length, '?');
  EXPECT_TRUE(is_ok(from.read(volume, offset, std::as_writable_bytes(std::span(data)))));
  return data;
}

class CacheTest : public GroupTest {
 protected:
  void put(std::size_t volume, std::string_view data, std::uint64_t offset = 0) {
    EXPECT_TRUE(is_ok(cache.write(volume, offset, bytes_in(data))));
  }
  void put_on_all(std::string_view data) {
    const std::array unit{Change::write(0, 0, bytes_in(data)), Change::write(1, 0, bytes_in(data)),
                          Change::write(2, 0, bytes_in(data))};
    EXPECT_TRUE(is_ok(cache.apply(unit)));
  }

  WriteBackCache cache;
};

TEST_F(CacheTest, WhatIsOverwrittenOrTrimmedNeverLeavesTheClient) {
  sites[0].write("disk", 0, "old data");
  ASSERT_TRUE(is_ok(cache.open(uris, kNeverByAge)));
  for (std::uint64_t seed = 0; seed < 10; ++seed) put(1, noise(kMiB, seed));
  ASSERT_TRUE(is_ok(cache.trim(1, 100, kMiB)));
  put(0, "new");
  EXPECT_EQ(read_from(cache, 0, 0, 8), "new data");
  EXPECT_EQ(start_of(0), "old ");

  ASSERT_TRUE(is_ok(cache.sync()));
  EXPECT_EQ(start_of(0, "disk@hce"), "new ");
  EXPECT_TRUE(same_bytes(sites[1].read("disk@hce"),
                         noise(kMiB, 9).substr(0, 100) + zeroes((4 * kMiB) - 100)));
  EXPECT_EQ(cache.statistics().logical_bytes, 103);
  EXPECT_LT(cache.statistics().wire_bytes, 1000);
}

TEST_F(CacheTest, MemoryComesBackWhenChangesAreOverwrittenOrCommitted) {
  ASSERT_TRUE(is_ok(cache.open(uris, kNeverByAge)));
  for (std::uint64_t i = 0; i < 400; ++i) put(0, noise(50'000, i), i % 4 * 50'000);
  EXPECT_LE(cache.statistics().cached_bytes, 5 * kMiB);
  ASSERT_TRUE(is_ok(cache.sync()));
  EXPECT_TRUE(eventually([&] { return cache.statistics().cached_bytes == 0; }));
  EXPECT_TRUE(same_bytes(sites[0].read("disk").substr(150'000, 50'000), noise(50'000, 399)));
}

TEST_F(CacheTest, ASyncOfOneVolumeTakesAlongWhatItDependsOnAndNoMore) {
  ASSERT_TRUE(is_ok(cache.open(uris, kNeverByAge)));
  put(1, "base", 100);
  const std::array unit{Change::write(0, 0, bytes_in("unit")),
                        Change::write(1, 0, bytes_in("unit"))};
  ASSERT_TRUE(is_ok(cache.apply(unit)));
  put(1, "late", 200);
  put(2, "else");
  ASSERT_TRUE(is_ok(cache.sync(0)));

  const std::string second = sites[1].read("disk");
  EXPECT_EQ(start_of(0) + second.substr(0, 4) + second.substr(100, 4), "unitunitbase");
  EXPECT_EQ(second.substr(200, 4) + start_of(2), zeroes(8));
}

TEST_F(CacheTest, WriteBackStartsOnAgeAndOnSizeAndSendsCompressedChunks) {
  ASSERT_TRUE(is_ok(cache.open(uris, {.max_age = std::chrono::milliseconds(20)})));
  put(0, "aged");
  EXPECT_TRUE(eventually([&] { return start_of(0) == "aged"; }));
  ASSERT_TRUE(is_ok(cache.close()));

  ASSERT_TRUE(is_ok(cache.open(uris, {.cache_bytes = kMiB, .max_age = std::chrono::hours(1)})));
  for (std::uint64_t i = 0; i < 32; ++i) {
    put(1, compressible(128 * kKiB, i), i * 128 * kKiB);
    EXPECT_LE(cache.statistics().cached_bytes, kMiB);
  }
  const client::Statistics sent = cache.statistics();
  EXPECT_GE(sent.logical_bytes, 3 * kMiB);
  EXPECT_LT(sent.wire_bytes, sent.logical_bytes * 3 / 4);
  EXPECT_LE(sites[1].epochs("disk").size(), 3);
}

TEST_F(CacheTest, AnotherClientOrAGroupCommitMakesItWriteBack) {
  ASSERT_TRUE(is_ok(cache.open(uris, kNeverByAge)));
  put_on_all("mine");
  WriteBackCache other;
  ASSERT_TRUE(is_ok(other.open({uris[2]}, kNeverByAge)));
  EXPECT_EQ(read_from(other, 0), "mine");
  EXPECT_EQ(start_of(0), "mine");
  ASSERT_TRUE(is_ok(other.write(0, 0, bytes_in("hers"))));
  EXPECT_EQ(read_from(cache, 2), "hers");

  put_on_all("last");
  const std::string snapshot = "disk@" + group("commit").at("epoch").dump();
  EXPECT_EQ(start_of(1, snapshot), "last");
}

TEST_F(CacheTest, TwoClientsThatContendForTheSameShardsBothFinishWhole) {
  const auto work = [&](const Arguments& order, char letter) {
    WriteBackCache own;
    EXPECT_TRUE(
        is_ok(own.open(order, {.timeout = std::chrono::minutes(1), .keep_snapshots = true})));
    for (int i = 0; i < 20; ++i) {
      const std::string text = letter + std::to_string(100 + i);
      const std::array unit{Change::write(0, 0, bytes_in(text)),
                            Change::write(1, 0, bytes_in(text))};
      EXPECT_TRUE(is_ok(own.apply(unit)));
      EXPECT_TRUE(is_ok(own.sync()));
    }
  };
  std::future<void> other = std::async(std::launch::async, work, Arguments{uris[1], uris[0]}, 'b');
  work({uris[0], uris[1]}, 'a');
  other.get();
  ASSERT_EQ(sites[0].epochs("disk").size(), 40);
  for (const std::uint64_t epoch : sites[0].epochs("disk")) {
    const std::string name = "disk@" + std::to_string(epoch);
    EXPECT_EQ(start_of(0, name), start_of(1, name));
  }
}

TEST_F(CacheTest, RandomChangesWithRestartsMatchAModel) {
  ASSERT_TRUE(is_ok(cache.open(uris, {.cache_bytes = kMiB,
                                      .max_age = std::chrono::milliseconds(10),
                                      .timeout = std::chrono::minutes(1)})));
  std::vector<std::string> model(kMembers, zeroes(4 * kMiB));
  std::mt19937_64 random(1);
  for (std::uint64_t step = 1; step <= 1500; ++step) {
    const std::size_t volume = random() % kMembers;
    const std::uint64_t offset = random() % (300 * kKiB);
    const std::size_t length = random() % (random() % 4 == 0 ? 100 * kKiB : 600);
    if (step % 3 == 0) {
      ASSERT_TRUE(same_bytes(read_from(cache, volume, offset, length),
                             model[volume].substr(offset, length)));
    } else if (step % 7 == 0) {
      ASSERT_TRUE(is_ok(cache.zero(volume, offset, length)));
      model[volume].replace(offset, length, zeroes(length));
    } else {
      put(volume, compressible(length, step), offset);
      model[volume].replace(offset, length, compressible(length, step));
    }
    if (step % 250 != 0) continue;
    sites[volume].server->kill();
    sites[volume].server->start();
  }
  ASSERT_TRUE(is_ok(cache.close()));
  for (std::size_t i = 0; i < kMembers; ++i) {
    EXPECT_TRUE(same_bytes(sites[i].read("disk@hce"), model[i]));
  }
}

TEST_F(CacheTest, DataThatArrivesAfterItsBatchWasSentAgainChangesNothing) {
  constexpr client::Options kImpatient{.max_age = std::chrono::hours(1),
                                       .timeout = std::chrono::seconds(1)};
  ASSERT_TRUE(is_ok(cache.open({relayed[0]}, kImpatient)));
  relays[0].set({"old!"});
  const std::string bulk = noise(32 * kKiB, 1);
  put(0, "old!" + bulk);
  ASSERT_TRUE(eventually([&] { return is_ok(cache.sync()); }));
  put(0, "new!");
  ASSERT_TRUE(eventually([&] { return is_ok(cache.sync()); }));

  // It arrives while a later batch is open.
  ASSERT_TRUE(relays[0].has_sprung());
  Relay later(sites[0].scratch.path("later"), sites[0].server->socket());
  ASSERT_TRUE(is_ok(cache.close()));
  ASSERT_TRUE(is_ok(
      cache.open({unix_uri(later.socket(), "disk")}, {.max_age = std::chrono::milliseconds(1)})));
  later.set({"group seal"});
  put(0, bulk, 100);
  ASSERT_TRUE(eventually([&] { return later.has_sprung(); }));
  relays[0].deliver_late();
  later.deliver_late();
  ASSERT_TRUE(is_ok(cache.close()));
  EXPECT_EQ(start_of(0) + start_of(0, "disk@hce"), "new!new!");
}

TEST_F(CacheTest, ASyncNamesAServerThatIsAwayAndSucceedsOnceItIsBack) {
  ASSERT_TRUE(is_ok(
      cache.open(uris, {.max_age = std::chrono::hours(1), .timeout = std::chrono::seconds(2)})));
  put_on_all("kept");
  sites[1].server->kill();
  const client::Status status = cache.sync();
  EXPECT_EQ(status.code, Code::unavailable);
  EXPECT_NE(status.message.find(sites[1].server->socket()), std::string::npos) << status.message;
  EXPECT_EQ(start_of(0), zeroes(4));

  sites[1].server->start();
  EXPECT_TRUE(eventually([&] { return bool(cache.sync()); }));
  EXPECT_EQ(start_of(0) + start_of(1) + start_of(2), "keptkeptkept");
}

TEST_F(CacheTest, TheHalfSentBatchOfAClientThatHangsIsNotInAnothersCommit) {
  relays.back().set({"LEDGER!"});
  Process bank(Arguments{varve_program() + "-bank", "1"} + relayed);
  ASSERT_TRUE(eventually([&] { return start_of(0, "disk+2") == "LEDG"; }));
  bank.signal(SIGSTOP);

  // This waits until the lease has run out.
  EXPECT_EQ(sites[0].ok("commit", {"disk", "--epoch", "2"}).at("epoch"), 2);
  EXPECT_EQ(start_of(0, "disk@2"), zeroes(4));
  const std::string snapshot = "disk@" + group("commit").at("epoch").dump();
  EXPECT_EQ(start_of(1, snapshot) + start_of(2, snapshot), zeroes(8));
}

TEST_F(CacheTest, AClientThatWasCutOffDoesNotWriteOverAnother) {
  ASSERT_TRUE(is_ok(cache.open({relayed[0]}, kNeverByAge)));
  put(0, "lost");
  relays[0].cut_off(true);
  WriteBackCache other;
  ASSERT_TRUE(is_ok(other.open({uris[0]})));
  ASSERT_TRUE(is_ok(other.write(0, 0, bytes_in("hers"))));
  ASSERT_TRUE(is_ok(other.close()));

  relays[0].cut_off(false);
  EXPECT_EQ(cache.sync().code, Code::conflict);
  EXPECT_EQ(cache.write(0, 0, bytes_in("more")).code, Code::conflict);
  EXPECT_EQ(start_of(0), "hers");
}

TEST_F(CacheTest, ItVerifiesWhatItReads) {
  sites[0].write("disk", 0, noise(5000, 1) + "MARK");
  relays[0].garble("MARK");
  ASSERT_TRUE(is_ok(cache.open({relayed[0]}, {.timeout = std::chrono::milliseconds(500)})));
  std::array<std::byte, 4> start{};
  EXPECT_NE(cache.read(0, 0, start).message.find("damaged in transit"), std::string::npos);
}

TEST_F(CacheTest, AnEvictedClientsOpenBatchDoesNotLand) {
  sites[0].ok("set", {"disk", "--exclusive", "on"});
  ASSERT_TRUE(is_ok(cache.open({relayed[0]}, {.max_age = std::chrono::milliseconds(1),
                                              .timeout = std::chrono::seconds(2)})));
  relays[0].set({"group seal"});
  put(0, "late");
  ASSERT_TRUE(eventually([&] { return relays[0].has_sprung(); }));
  sites[0].ok("evict", {"disk"});
  relays[0].deliver_late();
  EXPECT_FALSE(cache.sync());
  EXPECT_EQ(start_of(0, "+read-only/disk"), zeroes(4));
}

TEST_F(CacheTest, BadCallsAreRefusedAndChangeNothing) {
  EXPECT_EQ(cache.sync().code, Code::invalid);
  EXPECT_EQ(cache.open({}).code, Code::invalid);
  EXPECT_EQ(cache.open({uris[0], uris[0]}).code, Code::invalid);
  EXPECT_EQ(cache.open(uris, {.cache_bytes = 1}).code, Code::invalid);
  EXPECT_FALSE(cache.open({sites[0].server->uri("typo")}));

  ASSERT_TRUE(is_ok(cache.open(uris, {.cache_bytes = kMiB})));
  const std::array unit{Change::write(0, 0, bytes_in("good")), Change::zero(1, 4 * kMiB, 1)};
  EXPECT_EQ(cache.apply(unit).code, Code::invalid);
  EXPECT_EQ(cache.zero(3, 0, 1).code, Code::invalid);
  EXPECT_EQ(cache.zero(0, 1, UINT64_MAX).code, Code::invalid);
  EXPECT_EQ(cache.write(0, 0, bytes_in(zeroes(kMiB))).code, Code::invalid);
  EXPECT_EQ(read_from(cache, 0), zeroes(4));
}

}  // namespace
}  // namespace varve::test
