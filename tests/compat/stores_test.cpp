// Stores that a release wrote open whole today, and go on working.

#include "tests/compat/json_fields.h"
#include "tests/compat/release.h"
#include "tests/compat/released_stores.h"

namespace varve::test {
namespace {

using ReleasedStoreTest = ReleaseTest;

void expect_view(const Site& site, const StoreView& expected) {
  const StoreView view = view_of(site);
  ASSERT_EQ(view.stats.size(), expected.stats.size());
  ASSERT_EQ(view.exports.size(), expected.exports.size());
  for (const auto& [name, stat] : expected.stats) {
    SCOPED_TRACE("stat " + name);
    expect_fields_kept(stat, view.stats.at(name), {"connections", "clients"});
  }
  for (const auto& [name, bytes] : expected.exports) {
    EXPECT_TRUE(same_bytes(view.exports.at(name), bytes)) << name;
  }
}

/// Hands the store to today's program, and leaves it served.
void expect_opens_whole(const ReleasedStore& store) {
  Site& site = *store.site;
  site.program = varve_program();
  EXPECT_EQ(site.ok("check").at("damage_found"), 0);
  site.serve();
  expect_view(site, store.view);
}

void expect_goes_on(const ReleasedStore& store) {
  Site& site = *store.site;
  std::string disk = store.view.exports.at("disk");
  EXPECT_EQ(disk.substr(100, 11), "uncommitted");
  disk.replace(513, 70'000, noise(70'000, 7)).replace(kMiB, 5, "today");
  site.write("disk", kMiB, "today");
  site.ok("commit", {"db", "--epoch", "9"});
  site.ok("commit", {"db"});
  // The release's retention rule thins, and spares the label.
  EXPECT_EQ(site.epochs("db"), (std::vector<std::uint64_t>{1, 4, 9, 10}));
  site.ok("slip", {"db", "--epoch", "10"});
  site.server->kill();
  site.server->start();
  EXPECT_TRUE(same_bytes(site.read("disk@10"), disk));
  EXPECT_TRUE(same_bytes(site.read("twin2"), store.view.exports.at("twin2")));
  EXPECT_EQ(site.ok("scrub").at("damage_found"), 0);
}

TEST_P(ReleasedStoreTest, ACleanStoreOpensWholeAndGoesOn) {
  const ReleasedStore store = make_clean_store(released);
  expect_opens_whole(store);
  expect_goes_on(store);
}

TEST_P(ReleasedStoreTest, ACrashedStoreOpensWholeAndGoesOn) {
  const ReleasedStore store = make_crashed_store(released);
  expect_opens_whole(store);
  expect_goes_on(store);
}

TEST_P(ReleasedStoreTest, AMirrorGetsTodaysWritesAndServesAlone) {
  const ReleasedStore store = make_mirrored_store(released);
  expect_opens_whole(store);
  expect_goes_on(store);
  Site& site = *store.site;
  const std::string disk = site.read("disk");
  site.server.reset();
  must_run({"rm", site.path});
  site.path = store.mirror;
  site.serve();
  EXPECT_TRUE(same_bytes(site.read("disk"), disk));
}

TEST_P(ReleasedStoreTest, AMirrorOpensWholeByItsSecondHalf) {
  ReleasedStore store = make_mirrored_store(released);
  store.site->path = store.mirror;
  // The half that was opened is listed first.
  store.view.stats[""] = store.site->ok("stat");
  expect_opens_whole(store);
}

TEST_P(ReleasedStoreTest, AScheduleGoesOnCommitting) {
  Site site("64M", released);
  site.ok("create", {"disk", "--size", "1M"});
  site.ok("set", {"disk", "--commit-every", "100ms"});
  site.program = varve_program();
  site.serve();
  site.write("disk", 0, "timed");
  ASSERT_TRUE(eventually(
      [&] { return site.hce("disk") > 0 && site.read("disk@hce").starts_with("timed"); }));
}

TEST_P(ReleasedStoreTest, TodaysSendResumesAHalfReceivedEpoch) {
  const auto [source, destination] = make_interrupted_send(released);
  ASSERT_EQ(destination.view.stats.at("disk").at("receiving"), true);
  expect_opens_whole(source);
  expect_opens_whole(destination);
  EXPECT_LT(source.site->ok("send", {"db", destination.site->path}).at("logical_bytes"), 20 * kMiB);
  expect_replicated(*source.site, *destination.site, "db");
  destination.site->ok("check");
}

TEST_P(ReleasedStoreTest, TodaysRecoverFinishesAGroupCommit) {
  const std::vector<ReleasedStore> members = make_unfinished_group_commit(released);
  ASSERT_EQ(members.at(1).view.stats.at("disk").at("unfinished_group_epoch"), 2);
  Arguments uris;
  for (const ReleasedStore& member : members) {
    expect_opens_whole(member);
    uris.push_back(member.site->server->uri("disk"));
  }
  EXPECT_EQ(varve_json(Arguments{"group", "recover"} + uris).at("epoch"), 2);
  for (const ReleasedStore& member : members) {
    EXPECT_EQ(member.site->read("disk@2").substr(0, 4), "two.");
  }
  EXPECT_EQ(varve_json(Arguments{"group", "commit"} + uris).at("epoch"), 3);
}

FOR_EACH_RELEASE(ReleasedStoreTest);

}  // namespace
}  // namespace varve::test
