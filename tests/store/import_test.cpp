// The mark of an import that has not finished.

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

class ImportMarkTest : public StoreTest {
 protected:
  void import(bool finishes) {
    const std::unique_ptr<Disk> importer = attach("disk");
    ASSERT_TRUE(importer->claim_for_import(false));
    must(importer->begin_import());
    if (finishes) must(importer->finish_import());
  }
  [[nodiscard]] bool is_incomplete() const { return store->volumes().at(0).is_incomplete; }
};

TEST_F(ImportMarkTest, OutlastsAPowerCutAndACheckpointAndTellsClientsThatComeBack) {
  import(false);
  crash();
  ASSERT_TRUE(open());
  EXPECT_TRUE(is_incomplete());
  EXPECT_EQ(attach("disk")->continuity().value().resets, 1);
  await_idle();
  close();
  ASSERT_TRUE(open());
  EXPECT_TRUE(is_incomplete());
  import(true);
  crash();
  ASSERT_TRUE(open());
  EXPECT_FALSE(is_incomplete());
}

TEST_F(ImportMarkTest, FollowsTheContentsThroughAbortAndRollback) {
  commit();
  import(false);
  must(store->abort("disk", std::nullopt, false));
  EXPECT_FALSE(is_incomplete());

  import(false);
  const Epoch partial = commit();
  import(true);
  must(store->abort("disk", std::nullopt, false));
  EXPECT_TRUE(is_incomplete());
  must(store->rollback("disk", Epoch{1}, false));
  EXPECT_FALSE(is_incomplete());
  commit();
  must(store->rollback("disk", partial, false));
  EXPECT_TRUE(is_incomplete());
}

}  // namespace
}  // namespace varve::test
