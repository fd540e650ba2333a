// A clone's life: being renamed, reset and split, and outliving its origins.

#include "tests/store/clone_fixture.h"

namespace varve::test {
namespace {

class CloneTest : public CloneFixture {
 protected:
  void make_twin(std::uint64_t bytes) {
    image = noise(bytes, 1);
    write("disk", 0, image);
    commit();
    clone("disk@1", "twin");
  }
  void await_split(const std::string& name) {
    while (store->volume(name)->split && store->volume(name)->split->obstacle.empty()) {
      executor.run(executor.sleep(std::chrono::milliseconds(100)));
    }
  }
  [[nodiscard]] ::testing::AssertionResult holds(std::string_view name, std::string_view data) {
    return same_bytes(read(name, {0, data.size()}), data);
  }

  std::string image;
};

TEST_F(CloneTest, CommitCloneAndRemoveWorksAThousandTimes) {
  image = noise(kMiB, 1);
  write("disk", 0, image);
  std::string name = "disk";
  for (std::uint64_t i = 0; i < 1000; ++i) {
    const std::string change = noise(3000, i);
    const std::uint64_t offset = i * 77'777 % (kMiB - change.size());
    write(name, offset, change);
    image.replace(offset, change.size(), change);
    commit_of(name);
    const std::string heir = "disk" + std::to_string(i);
    clone(name + "@1", heir);
    remove(std::exchange(name, heir));
  }
  commit_of(name);
  EXPECT_LT(data_bytes(), kMiB * 5 / 4);
  EXPECT_TRUE(holds(name, image));
}

TEST_F(CloneTest, ASplitCloneKeepsItsContentsAndSnapshotsAndFreesItsOrigin) {
  make_twin(4 * kMiB);
  commit_of("twin");
  write("twin", 1000, "mine");
  commit_of("twin");
  const std::unique_ptr<Disk> client = attach("twin");
  must(store->split("twin"));
  await_split("twin");
  EXPECT_EQ(store->volume("twin")->origin, "");
  EXPECT_TRUE(executor.run(client->zero({8 * kMiB, 1})));
  remove("disk");
  EXPECT_EQ(pinned(), 0);
  EXPECT_TRUE(is_about(data_bytes(), 4 * kMiB));
  EXPECT_TRUE(holds("twin@1", image));
  EXPECT_TRUE(holds("twin@2", image.replace(1000, 4, "mine")));
  EXPECT_TRUE(says(refusal(store->split("twin")), "not a clone"));
}

TEST_F(CloneTest, AnAbortAfterASplitStillReturnsToTheOriginsContents) {
  make_twin(kMiB);
  write("twin", 0, noise(100'000, 2));
  must(store->split("twin"));
  await_split("twin");
  remove("disk");
  write("twin", 500'000, "later");
  must(store->abort("twin", std::nullopt, false));
  EXPECT_TRUE(holds("twin", image));
  await_idle();
  EXPECT_TRUE(holds("twin", image));
}

TEST_F(CloneTest, ASplitGoesOnAfterACrash) {
  make_twin(12 * kMiB);
  must(store->split("twin"));
  ASSERT_TRUE(store->volume("twin")->split);
  crash();
  ASSERT_TRUE(open());
  await_split("twin");
  remove("disk");
  EXPECT_EQ(pinned(), 0);
  EXPECT_TRUE(holds("twin", image));
}

TEST_F(CloneTest, ASplitThatCannotFitIsRefusedUnlessItsOriginGivesUpAsMuch) {
  must(store->resize("disk", 64 * kMiB, false));
  make_twin(store->info().free_bytes * 2 / 3);
  EXPECT_TRUE(says(refusal(store->split("twin")), "MiB free"));
  EXPECT_FALSE(store->volume("twin")->split);
  remove("disk");
  must(store->split("twin"));
  await_split("twin");
  EXPECT_EQ(store->volume("twin")->origin, "");
  EXPECT_TRUE(holds("twin", image));
}

TEST_F(CloneTest, DamageInTheOriginStopsASplitAndNothingElse) {
  make_twin(kMiB);
  close();
  disk.flip_bit(find_on_disk(image.substr(512 * kKiB)), 0);
  stays_sound = false;
  ASSERT_TRUE(open());
  must(store->split("twin"));
  await_split("twin");
  ASSERT_TRUE(store->volume("twin")->split);
  EXPECT_EQ(store->volume("twin")->origin, "disk@1");
  EXPECT_TRUE(holds("twin", image.substr(0, 512 * kKiB)));

  // Once the clone no longer inherits that block, another try succeeds.
  write("twin", 512 * kKiB, noise(64 * kKiB, 2));
  commit_of("twin");
  must(store->split("twin"));
  await_split("twin");
  EXPECT_EQ(store->volume("twin")->origin, "");
}

TEST_F(CloneTest, AResetKeepsTheNameAndTheSettingsAndAsksBeforeItLosesAnything) {
  make_twin(kMiB);
  must(store->set("twin", Settings(kMinSaving, 33).set(kKeep, {.last = 4})));
  write("disk", 0, "newer");
  commit();
  must(store->reset("twin", named("disk@2"), false));
  EXPECT_EQ(read("twin", {0, 5}), "newer");

  write("twin", 0, "mine!");
  EXPECT_TRUE(says(refusal(store->reset("twin", named("disk@1"), false)), "writes"));
  commit_of("twin");
  EXPECT_TRUE(says(refusal(store->reset("twin", named("disk@1"), false)), "snapshots"));
  const std::unique_ptr<Disk> client = attach("twin");
  must(store->reset("twin", named("disk@1"), true));
  EXPECT_FALSE(executor.run(client->zero({0, 1})));
  EXPECT_TRUE(holds("twin", image));
  EXPECT_EQ(store->volume("twin")->settings.get(kMinSaving), 33);
  EXPECT_EQ(store->shard("twin")->settings.get(kKeep), KeepRule{.last = 4});
  EXPECT_TRUE(store->shard("twin")->snapshots.empty());
  EXPECT_EQ(used_by("twin") + pinned(), 0);
}

TEST_F(CloneTest, ARenameTakesItsShardAlongAndDisturbsNoClient) {
  make_twin(kMiB);
  must(store->create({.name = "log", .size_bytes = kMiB, .shard = "disk"}));
  const std::unique_ptr<Disk> client = attach("disk");
  EXPECT_TRUE(says(refusal(store->rename("disk", "twin")), "exists"));
  EXPECT_TRUE(says(refusal(store->rename("disk", "a@b")), "@"));
  must(store->rename("disk", "main"));
  EXPECT_TRUE(executor.run(client->zero({0, 10})));
  EXPECT_EQ(store->volume("log")->shard, "main");
  EXPECT_EQ(store->volume("twin")->origin, "main@1");
  EXPECT_EQ(read("main", {0, 10}), zeroes(10));
  EXPECT_TRUE(holds("main@1", image));
  must(store->create({.name = "disk", .size_bytes = kMiB}));
}

TEST_F(CloneTest, ARewindFreesTheLaterEpochsButNeverACloneOfThem) {
  make_twin(kMiB);
  write("disk", 0, noise(kMiB, 2));
  commit({.label = "stray"});
  clone("disk@2", "late");
  EXPECT_TRUE(says(refusal(store->rewind(named("disk@1"))), "'late'"));
  remove("late");
  must(store->rewind(named("disk@1")));
  EXPECT_TRUE(holds("disk", image));
  EXPECT_EQ(commit({.label = "stray"}), Epoch{2});
  EXPECT_TRUE(is_about(data_bytes(), kMiB));
  EXPECT_TRUE(holds("disk@2", image));
}

}  // namespace
}  // namespace varve::test
