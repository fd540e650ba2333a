// One shard's part in a commit across servers.

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

constexpr RoundId kRound{77};
constexpr BatchWriterId kWriter{5};
constexpr Range kStart{0, 4};

class RoundTest : public StoreTest {
 protected:
  static Round plain(RoundId id, std::uint64_t epoch) {
    return {.id = id, .epoch = Epoch{epoch}, .members = {{MemberId{1}, "a"}, {MemberId{2}, "b"}}};
  }
  [[nodiscard]] Rounds rounds() const { return store->rounds("disk"); }
  [[nodiscard]] GroupState state() const { return rounds().state().value(); }

  Result<> begin_batch() {
    Round round = plain(kRound, raw(store->shard("disk")->staging) + 1);
    round.writer = kWriter;
    return executor.run(rounds().begin(round, false));
  }
  Result<> write_to_batch(std::string_view data) {
    const auto batch = store->attach({.name = "disk", .batch_writer = kWriter});
    return executor.run(batch.value()->write(0, std::as_bytes(std::span(data))));
  }
};

TEST_F(RoundTest, APreparedRoundIsCommittedExactlyAfterACrashAndLaterCommits) {
  write("disk", 0, "then");
  must(rounds().begin(plain(kRound, 3), false));
  write("disk", 0, "late");
  EXPECT_EQ(commit(), Epoch{4});
  crash();
  ASSERT_TRUE(open());

  must(rounds().commit(kRound));
  EXPECT_EQ(read("disk@3", kStart), "then");
  EXPECT_EQ(read("disk@4", kStart), "late");
  EXPECT_EQ(store->shard("disk")->hce, Epoch{4});
}

TEST_F(RoundTest, CancellingAPlainRoundKeepsItsWrites) {
  write("disk", 0, "kept");
  must(rounds().begin(plain(kRound, 1), false));
  must(rounds().cancel(kRound));
  EXPECT_EQ(read("disk", kStart), "kept");
  EXPECT_TRUE(store->shard("disk")->snapshots.empty());
  EXPECT_FALSE(executor.run(rounds().commit(kRound)));
}

TEST_F(RoundTest, AnotherCommitDropsAHalfSentBatch) {
  write("disk", 0, "mine");
  ASSERT_TRUE(begin_batch());
  ASSERT_TRUE(write_to_batch("half"));
  EXPECT_EQ(commit({.epoch = Epoch{5}}), Epoch{5});
  EXPECT_EQ(read("disk@5", kStart), "mine");
  EXPECT_FALSE(write_to_batch("more"));
  EXPECT_FALSE(executor.run(rounds().seal(kRound)));
}

TEST_F(RoundTest, ASealedBatchIsNeitherCommittedNorAbortedByOthers) {
  ASSERT_TRUE(begin_batch());
  ASSERT_TRUE(write_to_batch("sent"));
  must(rounds().seal(kRound));
  EXPECT_FALSE(write_to_batch("more"));
  EXPECT_EQ(executor.run(store->commit("disk", {})).error().code, Errc::busy);
  EXPECT_EQ(executor.run(store->rollback("disk", std::nullopt, false)).error().code, Errc::busy);
  EXPECT_EQ(read("disk", kStart), zeroes(4));

  must(rounds().commit(kRound));
  EXPECT_EQ(read("disk@2", kStart), "sent");
}

TEST_F(RoundTest, APauseHoldsWritesAndEndsByItself) {
  rounds().pause(std::chrono::seconds(2));
  const Instant began = executor.now();
  write("disk", 0, "wait");
  EXPECT_GE(executor.now() - began, std::chrono::seconds(2));
  EXPECT_FALSE(rounds().resume());
}

TEST_F(RoundTest, AfterAPowerCutAtAnyCallABatchIsAsFarAsWasAcknowledged) {
  const std::function<Result<>()> steps[] = {
      [&] { return begin_batch(); },
      [&] { return write_to_batch(noise(100 * kKiB, 1)); },
      [&] { return executor.run(rounds().seal(kRound)); },
      [&] { return executor.run(rounds().commit(kRound)); },
      [&] { return executor.run(store->await_idle(std::chrono::minutes(1))); },
  };
  close();
  const sim::SimDisk fresh = disk.fork();
  std::size_t done = 0;
  for (int cut_at = 0; done < std::size(steps); ++cut_at) {
    SCOPED_TRACE(cut_at);
    if (store) close();
    disk = fresh.fork();
    ASSERT_TRUE(open());
    disk.on_complete = [&, calls = 0](const sim::Io&) mutable {
      if (calls++ == cut_at) disk.cut_power(executor.chance());
    };
    for (done = 0; done < std::size(steps) && steps[done]();) ++done;
    disk.on_complete = nullptr;
    crash();
    ASSERT_TRUE(open());

    const std::optional<Round> round = state().round;
    const bool is_committed = state().last_batch == kRound;
    ASSERT_TRUE(done < 4 || is_committed);
    ASSERT_TRUE(done < 3 || is_committed || (round && round->is_prepared));
    if (round) must(round->is_prepared ? rounds().commit(kRound) : rounds().cancel(kRound));
    const bool has_batch = is_committed || (round && round->is_prepared);
    EXPECT_TRUE(same_bytes(read("disk", {0, 100 * kKiB}),
                           has_batch ? noise(100 * kKiB, 1) : zeroes(100 * kKiB)));
    EXPECT_EQ(must(store->check({})).damage_found, 0);
  }
}

}  // namespace
}  // namespace varve::test
