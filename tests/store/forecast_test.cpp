// Whose the space is, and what a deletion says that it will free.

#include <random>

#include "tests/store/clone_fixture.h"

namespace varve::test {
namespace {

using ForecastTest = CloneFixture;

TEST_F(ForecastTest, ARemovedOriginKeepsOnlyWhatItsCloneCanRead) {
  write("disk", 0, noise(4 * kMiB, 1));
  commit();
  clone("disk@1", "twin");
  EXPECT_TRUE(is_about(used_by("disk"), 4 * kMiB));
  EXPECT_EQ(used_by("twin"), 0);
  remove("disk");
  zero("twin", {0, 3 * kMiB});
  // An abort could still bring all of it back.
  EXPECT_TRUE(is_about(pinned(), 4 * kMiB));
  commit_of("twin");
  EXPECT_TRUE(is_about(pinned(), kMiB));
  EXPECT_EQ(data_bytes(), pinned());

  zero("twin", {0, kVolumeBytes});
  commit_of("twin");
  EXPECT_EQ(read("twin@1", {3 * kMiB, 100}), noise(4 * kMiB, 1).substr(3 * kMiB, 100));
  drop("twin@1");
  EXPECT_EQ(data_bytes(), 0);
}

TEST_F(ForecastTest, ARangeFreesWhatOnlyItsSnapshotsHoldTogether) {
  write("disk", 0, noise(kMiB, 1));
  for (int i = 0; i < 3; ++i) commit();
  write("disk", 0, noise(kMiB, 2));
  commit();
  EXPECT_EQ(must(store->forecast_drop(named("disk@1"), Epoch{2}, kPatience)).freed_bytes, 0);
  const Forecast all = must(store->forecast_drop(named("disk@1"), Epoch{3}, kPatience));
  EXPECT_EQ(all.dropped, std::vector({Epoch{1}, Epoch{2}, Epoch{3}}));
  EXPECT_TRUE(is_about(all.freed_bytes, kMiB));
  EXPECT_EQ(store->shard("disk")->snapshots.size(), 4);
}

TEST_F(ForecastTest, ADeletionThatFreesNothingNamesWhoKeepsTheData) {
  write("disk", 0, noise(kMiB, 1));
  commit();
  clone("disk@1", "twin");
  zero("disk", {0, kMiB});
  commit();
  std::unique_ptr<Disk> reader = attach("disk@1");
  const Forecast dropping = must(store->forecast_drop(named("disk@1"), {}, kPatience));
  EXPECT_EQ(dropping.freed_bytes, 0);
  EXPECT_EQ(dropping.clones, std::vector<std::string>{"twin"});
  EXPECT_EQ(dropping.readers, 1);
  reader.reset();
  drop("disk@1");
  EXPECT_EQ(must(store->forecast_remove("disk", true, kPatience)).clones, dropping.clones);
  EXPECT_TRUE(is_about(must(store->forecast_remove("twin", true, kPatience)).freed_bytes, kMiB));
}

TEST_F(ForecastTest, TheForecastIsWhatIsFreedAndTheRowsAddUp) {
  // NOLINTNEXTLINE(cert-msc32-c,cert-msc51-cpp): the test must be repeatable.
  std::mt19937_64 random(1);
  must(store->create({.name = "log", .size_bytes = kVolumeBytes, .shard = "disk"}));
  for (int step = 0; step < 300; ++step) {
    const std::string volume = random() % 2 == 0 ? "disk" : "log";
    const Range range{random() % (256 * kKiB), 1 + (random() % 40'000)};
    write(volume, range.offset, compressible(range.length, random()));
    if (random() % 4 == 0) zero(volume, {random() % (256 * kKiB), range.length});
    const Epoch hce = commit();
    const std::vector<SnapshotInfo> snapshots = store->shard("disk")->snapshots;
    if (snapshots.size() < 6) continue;

    const Epoch first = snapshots[random() % (snapshots.size() - 1)].epoch;
    const ExportName from{"disk", ExportName::Kind::snapshot, first};
    if (random() % 10 == 0) must(store->rollback("disk", first, false));
    const Epoch last{std::min(raw(first) + (random() % 6), raw(hce) - 1)};
    const std::uint64_t before = data_bytes();
    ASSERT_EQ(used_by("disk") + used_by("log"), before) << step;
    const Forecast forecast = must(store->forecast_drop(from, last, kPatience));
    must(store->drop(from, last));
    ASSERT_EQ(forecast.freed_bytes, before - data_bytes()) << step;
  }
  const std::uint64_t before = data_bytes();
  const Forecast forecast = must(store->forecast_remove("log", true, kPatience));
  remove("log");
  EXPECT_EQ(forecast.freed_bytes, before - data_bytes());
  EXPECT_EQ(used_by("disk") + pinned(), data_bytes());
}

TEST_F(ForecastTest, NothingReleasesAProtectedSnapshot) {
  for (int i = 0; i < 5; ++i) commit();
  clone("disk@5", "twin");
  commit_of("twin");
  must(store->protect(named("disk@2"), true));
  crash();
  ASSERT_TRUE(open());
  EXPECT_TRUE(says(refusal(store->drop(named("disk@2"))), "protected"));
  EXPECT_TRUE(says(refusal(store->remove("disk", true)), "protected"));
  EXPECT_TRUE(says(refusal(store->reset("disk", named("twin@1"), true)), "protected"));
  EXPECT_TRUE(says(refusal(store->rewind(named("disk@1"))), "protected"));
  const Forecast thinning = must(store->forecast_thinning("disk", {.last = 1}, kPatience));
  EXPECT_EQ(thinning.dropped, std::vector({Epoch{1}, Epoch{3}, Epoch{4}}));
  must(store->drop(named("disk@1"), Epoch{3}));
  must(store->slip("disk", Epoch{5}));
  EXPECT_EQ(store->shard("disk")->snapshots.size(), 2);

  must(store->protect(named("disk@2"), false));
  drop("disk@2");
  EXPECT_EQ(store->shard("disk")->snapshots.size(), 1);
}

}  // namespace
}  // namespace varve::test
