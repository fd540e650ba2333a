// A reply may rest on another caller's command. No crash may then make it untrue.
#include "iouring/task_group.h"
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

class ReplyTest : public StoreTest {
 protected:
  /// Cuts the power as soon as `second` has its reply, which it returns.
  Result<> overtake(Task<Result<>> first, Task<Result<>> second) {
    const Result<> reply = executor.run(race(std::move(first), std::move(second)));
    crash();
    EXPECT_TRUE(open());
    return reply;
  }

  LeaseId lease_disk() {
    commit();
    const std::uint64_t base = store->shard("disk")->snapshots.back().nonce;
    return must(leases().take({.volume = {"disk", kVolumeBytes, "disk"}, .base = base})).id;
  }

  const Leases& leases() { return leases_.emplace(store->leases()); }

 private:
  static Task<> await_reply(Task<Result<>> call) { std::ignore = co_await call; }

  Task<Result<>> race(Task<Result<>> first, Task<Result<>> second) {
    TaskGroup others(executor);
    others.spawn(await_reply(std::move(first)));
    const Result<> reply = co_await second;
    disk.cut_power(executor.chance());
    co_await others.join();
    co_return reply;
  }

  std::optional<Leases> leases_;
};

TEST_F(ReplyTest, RepeatedNoteIsDurable) {
  const Note note{commit(), "sent"};
  ASSERT_TRUE(overtake(store->note("disk", "backup", note), store->note("disk", "backup", note)));
  EXPECT_TRUE(store->shard("disk")->snapshots.back().is_held);
}

TEST_F(ReplyTest, RepeatedShapeIsDurable) {
  const LeaseId lease = lease_disk();
  const Leases& holder = leases();
  const CreateOptions volume{"disk", kMiB, "disk"};
  ASSERT_TRUE(overtake(holder.shape(lease, volume), holder.shape(lease, volume)));
  EXPECT_EQ(store->volumes_at({"disk"})->front().size_bytes, kMiB);
}

TEST_F(ReplyTest, LeaseThatWasCalledLostStaysLost) {
  const LeaseId lease = lease_disk();
  ASSERT_FALSE(overtake(store->abort("disk", std::nullopt, false),
                        leases().shape(lease, {"disk", kMiB, "disk"})));
  EXPECT_FALSE(store->shard("disk")->is_leased);
}

TEST_F(ReplyTest, VolumeThatWasCalledMissingStaysMissing) {
  const Note note{commit(), "sent"};
  ASSERT_FALSE(overtake(store->remove("disk", true), store->note("disk", "backup", note)));
  EXPECT_TRUE(store->volumes().empty());
}

}  // namespace
}  // namespace varve::test
