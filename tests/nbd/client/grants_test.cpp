// The write-back library on a store that others fill.

#include "tests/support/site.h"
#include "varve/write_back.h"

namespace varve::test {
namespace {

class CacheGrantTest : public ::testing::Test {
 protected:
  using StatusCode = client::Status::Code;

  CacheGrantTest() { site.serve({"--create", "disk:64M", "--create", "greedy:1G"}); }

  void open_cache() {
    ASSERT_TRUE(cache.open({site.server->uri("disk")}, {.max_age = std::chrono::hours(1)}));
  }
  client::Status put_mib(std::uint64_t index) {
    const std::string data = noise(kMiB, index);
    return cache.write(0, index * kMiB, std::as_bytes(std::span(data)));
  }
  void fill_with(const std::string& volume, std::uint64_t at = 0) const {
    NbdClient other(site.server->uri(volume));
    while (other.try_write(at, noise(256 * kKiB, at)) == 0) at += 256 * kKiB;
  }
  void expect_mibs(std::uint64_t count) const {
    NbdClient snapshot(site.server->uri("disk@hce"));
    for (std::uint64_t i = 0; i < count; ++i) {
      EXPECT_TRUE(same_bytes(snapshot.read(i * kMiB, kMiB), noise(kMiB, i)));
    }
  }
  [[nodiscard]] std::uint64_t set_aside() const { return site.ok("stat").at("reserved_bytes"); }

  Site site{"64M"};
  client::WriteBackCache cache;
};

TEST_F(CacheGrantTest, WhatWasAcceptedFitsAfterAnotherClientHasFilledTheStore) {
  open_cache();
  std::uint64_t accepted = 0;
  for (; accepted < 8; ++accepted) ASSERT_TRUE(put_mib(accepted));
  fill_with("greedy");
  client::Status status;
  while ((status = put_mib(accepted))) ++accepted;
  EXPECT_EQ(status.code, StatusCode::no_space) << status.message;
  ASSERT_TRUE(cache.sync());
  expect_mibs(accepted);

  // Trimming is the way out, and needs no grant.
  fill_with("greedy", 512 * kMiB);
  EXPECT_TRUE(cache.trim(0, 0, 64 * kMiB));
  EXPECT_TRUE(cache.sync());
}

TEST_F(CacheGrantTest, AGrantCountsTowardsTheQuota) {
  site.ok("set", {"disk", "--quota", "8M"});
  open_cache();
  for (std::uint64_t i = 0; i < 5; ++i) ASSERT_TRUE(put_mib(i));
  fill_with("disk", 32 * kMiB);
  ASSERT_TRUE(cache.sync());
  expect_mibs(5);
  EXPECT_EQ(put_mib(6).code, StatusCode::no_space);
  EXPECT_LE(site.ok("list").at("volumes").at(0).at("used_bytes"), 8 * kMiB);
}

TEST_F(CacheGrantTest, ItWritesBackWhenAGrantIsLostAndGivesItBackWhenIdle) {
  open_cache();
  ASSERT_TRUE(put_mib(0));
  EXPECT_GT(set_aside(), kMiB);
  site.server->kill();
  site.server->start();
  EXPECT_TRUE(eventually([&] { return site.hce("disk") > 0; }));
  EXPECT_TRUE(eventually([&] { return set_aside() == 0; }));
  ASSERT_TRUE(put_mib(1));
  ASSERT_TRUE(cache.close());
  expect_mibs(2);
}

TEST_F(CacheGrantTest, AGrantEndsWithItsClient) {
  site.ok("create", {"third", "--size", "1M"});
  Process bank({varve_program() + "-bank", "1000000", site.server->uri("disk"),
                site.server->uri("greedy"), site.server->uri("third")});
  ASSERT_TRUE(eventually([&] { return site.hce("disk") > 0; }));
  // It hangs, so its claims run out.
  bank.signal(SIGSTOP);
  EXPECT_GT(site.ok("list").at("reserved_bytes"), 0);
  EXPECT_TRUE(eventually([&] { return set_aside() == 0; }));
}

}  // namespace
}  // namespace varve::test
