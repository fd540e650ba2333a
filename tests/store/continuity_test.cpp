// What a client that comes back can learn of what happened while it was away.

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

class ContinuityTest : public StoreTest {
 protected:
  Continuity after_restart(std::string_view name = "disk") {
    if (store) close();
    EXPECT_TRUE(open());
    return attach(name)->continuity().value();
  }
};

TEST_F(ContinuityTest, ACrashStillShowsAfterLaterCleanRestarts) {
  write("disk", 0, "data");
  EXPECT_EQ(after_restart().crashes, 0);
  crash();
  const Continuity first = after_restart();
  const Continuity second = after_restart();
  EXPECT_EQ(first.crashes, 1);
  EXPECT_EQ(second.crashes, 1);
  EXPECT_GT(second.incarnation, first.incarnation);
}

TEST_F(ContinuityTest, OnlyCommandsThatTakeWritesBackCountAsResets) {
  commit();
  must(store->resize("disk", 2 * kVolumeBytes, false));
  EXPECT_EQ(after_restart().resets, 0);
  must(store->resize("disk", kVolumeBytes, true));
  EXPECT_EQ(after_restart().resets, 1);
  must(store->rollback("disk", Epoch{1}, false));
  crash();
  EXPECT_EQ(after_restart().resets, 2);
}

TEST_F(ContinuityTest, ANewVolumeOfTheSameNameIsAnother) {
  commit();
  const Continuity old = after_restart("disk@1");
  must(store->remove("disk", true));
  must(store->create({.name = "disk", .size_bytes = kVolumeBytes}));
  commit();
  EXPECT_NE(after_restart("disk@1").volume, old.volume);
  EXPECT_NE(after_restart("disk@1").nonce, old.nonce);
}

}  // namespace
}  // namespace varve::test
