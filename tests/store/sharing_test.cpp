// Reservations, quotas and exclusive volumes.

#include "store/schedule/scheduler.h"
#include "tests/store/clone_fixture.h"

namespace varve::test {
namespace {

class SharingTest : public CloneFixture {
 protected:
  static constexpr Reservation kFull{.is_full = true};

  [[nodiscard]] Result<> try_write(Disk& target, std::uint64_t offset, const std::string& data) {
    return executor.run(target.write(offset, std::as_bytes(std::span(data))));
  }
  /// Returns why the last write was refused.
  std::string fill(const std::string& name) {
    const std::unique_ptr<Disk> target = attach(name);
    Result<> written;
    for (std::uint64_t at = 0; written; at += 64 * kKiB)
      written = try_write(*target, at, noise(64 * kKiB, at));
    return written.error().message;
  }
  void fill_store() {
    must(store->create({.name = "greedy", .size_bytes = kGiB}));
    ASSERT_TRUE(says(fill("greedy"), "full"));
  }
  std::unique_ptr<Disk> attach_as(std::uint64_t id, std::string_view name = "disk") {
    std::unique_ptr<Disk> opened = attach(name);
    opened->set_writer({id, "client " + std::to_string(id)}, [this, id] { return hung_up == id; });
    return opened;
  }
  static std::string why(const Result<>& result) {
    return result ? "it was let in" : result.error().message;
  }

  std::uint64_t hung_up = 0;
};

TEST_F(SharingTest, AReservedVolumeTakesItsSmallestWritesInAStoreThatOthersKeepFull) {
  write("disk", 0, compressible(kVolumeBytes, 1));
  const std::uint64_t free = store->info().free_bytes;
  commit();
  must(store->set("disk", {kReserve, kFull}));
  EXPECT_GE(free - store->info().free_bytes, kVolumeBytes);
  ASSERT_NO_FATAL_FAILURE(fill_store());

  const std::unique_ptr<Disk> reserved = attach("disk");
  constexpr std::uint64_t kSectors = kVolumeBytes / 512;
  for (std::uint64_t i = 0; i < 2 * kSectors; ++i) {
    ASSERT_TRUE(try_write(*reserved, i * 7919 % kSectors * 512, noise(512, i))) << i;
    if (i % (kSectors / 2) == 0) fill("greedy");
  }
}

TEST_F(SharingTest, GoingBackToALargerSizeOverbooksNothing) {
  must(store->create({.name = "big", .size_bytes = 1024 * kGiB}));
  must(store->commit("big", {}));
  must(store->resize("big", kMiB, true));
  EXPECT_TRUE(says(refusal(store->set("big", {kReserve, kFull})), "reservation"));
  must(store->commit("big", {}));
  must(store->set("big", {kReserve, kFull}));
  EXPECT_TRUE(says(refusal(store->rollback("big", Epoch{1}, true)), "reservation"));
  must(store->rollback("big", Epoch{2}, true));
}

TEST_F(SharingTest, OthersAreRefusedPromptlyWhileAReservedVolumeGoesOnWriting) {
  must(store->set("disk", {kReserve, kFull}));
  ASSERT_NO_FATAL_FAILURE(fill_store());
  bool is_done = false;
  const std::unique_ptr<Disk> reserved = attach("disk");
  const auto keep_writing = [&]() -> Task<Result<>> {
    const std::string data = noise(4096, 1);
    std::uint64_t i = 0;
    while (!is_done) {
      ++i;
      VARVE_CO_TRY(co_await reserved->write(i % 4096 * 4096, std::as_bytes(std::span(data))));
      co_await executor.sleep(std::chrono::microseconds(50));
    }
    co_return Result<>();
  };
  TaskGroup writer(executor);
  writer.spawn(keep_writing());
  const Instant began = executor.now();
  EXPECT_TRUE(says(fill("greedy"), "reserved"));
  EXPECT_LT(executor.now() - began, std::chrono::seconds(5));
  is_done = true;
  executor.run(writer.join());
  EXPECT_TRUE(writer.outcome());
}

TEST_F(SharingTest, WhatWouldBreakAReservationIsRefusedBeforehand) {
  must(store->set("disk", {kReserve, kFull}));
  ASSERT_NO_FATAL_FAILURE(fill_store());
  commit();
  write("disk", 0, noise(4 * kMiB, 1));
  EXPECT_TRUE(says(refusal(store->commit("disk", {})), "reservation of 'disk'"));
  EXPECT_TRUE(says(refusal(store->commit("disk", {.flush_only = true})), "reservation"));
  EXPECT_TRUE(says(refusal(store->resize("disk", 2 * kVolumeBytes, false)), "reservation"));
  EXPECT_TRUE(says(refusal(store->create({"more", kMiB, "", {kReserve, kFull}})), "reservation"));
  EXPECT_TRUE(
      says(refusal(store->clone(named("disk@1"), "twin", "", {kReserve, kFull})), "reserv"));
  EXPECT_TRUE(says(refusal(store->set("greedy", {kReserve, kFull})), "reservation"));
  EXPECT_FALSE(try_write(*attach("disk+9"), 0, noise(kMiB, 2)));
  clone("disk@1", "twin");
  EXPECT_EQ(store->volume("twin")->settings.get(kReserve), Reservation{});

  must(store->set("disk", {kReserve, {}}));
  EXPECT_EQ(commit(), Epoch{2});
}

TEST_F(SharingTest, ATimedCommitThatWouldBreakItIsSkippedWithOneWarning) {
  must(store->set("disk", Settings(kReserve, kFull).set(kCommitEvery, std::chrono::seconds(10))));
  ASSERT_NO_FATAL_FAILURE(fill_store());
  write("disk", 0, noise(4 * kMiB, 1));
  std::vector<std::string> log;
  Scheduler scheduler(executor, *store,
                      {.report = [&](Severity, const std::string& line) { log.push_back(line); }});
  scheduler.start_timers();
  executor.run(executor.sleep(std::chrono::seconds(35)));
  EXPECT_EQ(store->shard("disk")->skipped_commits, 3);
  remove("greedy");
  executor.run(executor.sleep(std::chrono::seconds(10)));
  executor.run(scheduler.stop());
  EXPECT_EQ(store->shard("disk")->hce, Epoch{1});
  ASSERT_EQ(log.size(), 1);
  EXPECT_TRUE(says(log.front(), "skipped"));
}

TEST_F(SharingTest, WhatIsSetAsideIsTheSameAfterACrash) {
  must(store->set("disk", {kReserve, kFull}));
  write("disk", 0, noise(4 * kMiB, 1));
  await_idle();
  const std::uint64_t set_aside = store->info().reserved_bytes;
  EXPECT_EQ(set_aside + used_by("disk"), kVolumeBytes * 3 / 2);
  crash();
  ASSERT_TRUE(open());
  EXPECT_EQ(store->info().reserved_bytes, set_aside);
}

TEST_F(SharingTest, AQuotaCountsIntentLogsAndSplitsButAllowsOverwrites) {
  write("disk", 0, noise(4 * kMiB, 1));
  commit();
  must(store->clone(named("disk@1"), "twin", "", {kQuota, 2 * kMiB}));
  for (std::uint64_t i = 0; i < 10; ++i) write("twin", 0, noise(512 * kKiB, i));
  EXPECT_TRUE(says(refusal(store->split("twin")), "quota"));
  EXPECT_TRUE(says(fill("twin+5"), "quota"));
  EXPECT_LE(used_by("twin"), 2 * kMiB);
  EXPECT_TRUE(says(refusal(store->set("twin", {kReserve, kFull})), "quota"));
  must(store->abort("twin", Epoch{5}, false));
  write("twin", kMiB, noise(kMiB, 1));
}

TEST_F(SharingTest, AnExclusiveVolumeHasOneWriterUntilThatHasGone) {
  const std::unique_ptr<Disk> first = attach_as(1);
  ASSERT_TRUE(first->admit_writer());
  std::unique_ptr<Disk> second = attach_as(2);
  ASSERT_TRUE(second->admit_writer());
  EXPECT_TRUE(says(refusal(store->set("disk", {kExclusive, true})), "client 2"));
  second.reset();
  must(store->set("disk", {kExclusive, true}));
  EXPECT_TRUE(attach_as(1)->admit_writer());
  EXPECT_TRUE(says(why(try_write(*attach_as(2, "disk+7"), 0, "x")), "client 1 has it"));
  EXPECT_TRUE(says(why(attach_as(2)->claim_for_import(true)), "client 1 has it"));

  hung_up = 1;
  EXPECT_TRUE(attach_as(2)->admit_writer());
  EXPECT_FALSE(try_write(*first, 0, "late"));
}

TEST_F(SharingTest, AWriterThatComesBackCanTellThatAnotherHadTheVolume) {
  ASSERT_TRUE(try_write(*attach_as(1), 0, "mine"));
  must(store->set("disk", {kExclusive, true}));
  const auto handovers_after = [this](std::uint64_t client) {
    EXPECT_TRUE(attach_as(client)->admit_writer());
    return attach("disk")->continuity().value().handovers;
  };
  EXPECT_EQ(handovers_after(1), 0);
  EXPECT_EQ(handovers_after(2), 1);
  EXPECT_EQ(handovers_after(2), 1);
  EXPECT_EQ(handovers_after(1), 2);
}

TEST_F(SharingTest, AnEvictedWriterStaysOutAfterACrashUntilItIsReadmitted) {
  EXPECT_TRUE(says(refusal(store->evict("disk")), "not exclusive"));
  must(store->set("disk", {kExclusive, true}));
  std::unique_ptr<Disk> holder = attach_as(1);
  ASSERT_TRUE(try_write(*holder, 0, "mine"));
  const std::uint64_t resets = holder->continuity()->resets;
  EXPECT_EQ(must(store->evict("disk")), "client 1");
  EXPECT_FALSE(try_write(*holder, 0, "late"));
  holder.reset();
  crash();
  ASSERT_TRUE(open());
  EXPECT_GT(attach("disk")->continuity()->resets, resets);
  EXPECT_TRUE(says(why(attach_as(1)->admit_writer()), "evicted"));
  EXPECT_TRUE(try_write(*attach_as(2), 0, "next"));
  EXPECT_TRUE(attach_as(3)->admit_writer());
  EXPECT_EQ(must(store->evict("disk")), "client 2");
  must(store->readmit("disk"));
  EXPECT_TRUE(attach_as(1)->admit_writer());
}

}  // namespace
}  // namespace varve::test
