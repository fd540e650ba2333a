#include "store/leases.h"

#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

class LeasesTest : public StoreTest {
 protected:
  static constexpr Range kText{0, 3};

  void SetUp() override {
    StoreTest::SetUp();
    write("disk", 0, "old");
    commit();
    base = store->shard("disk")->snapshots.back().nonce;
  }

  const Leases& leases() { return leases_.emplace(store->leases()); }
  Result<LeaseGrant> take(std::uint64_t goal = 1) {
    return executor.run(leases().take({{"disk", kVolumeBytes, "disk"}, base, goal}));
  }
  std::unique_ptr<Disk> open_as(LeaseId lease) {
    return std::move(store->attach({.name = "disk", .lease = lease}).value());
  }
  Result<> put(Disk& target, std::string_view text) {
    return executor.run(target.write(0, std::as_bytes(std::span(text))));
  }
  Result<> finish(LeaseId lease) {
    return executor.run(leases().commit(lease, "disk", {.epoch = Epoch{7}, .nonce = 77}));
  }
  [[nodiscard]] std::vector<std::string> volume_names() const {
    return store->shard("disk")->volumes;
  }
  template <typename T>
  static std::optional<Errc> code_of(const Result<T>& result) {
    return result ? std::nullopt : std::optional(result.error().code);
  }

  std::uint64_t base = 0;

 private:
  std::optional<Leases> leases_;
};

TEST_F(LeasesTest, OthersSeeTheHceUntilTheCommitShowsEverything) {
  const LeaseId lease = take().value().id;
  ASSERT_TRUE(put(*open_as(lease), "new"));
  must(leases().shape(lease, {"disk", kMiB, "disk"}));
  must(leases().shape(lease, {"extra", kMiB, "disk"}));
  EXPECT_EQ(read("disk", kText), "old");
  EXPECT_EQ(attach("disk")->size(), kVolumeBytes);
  EXPECT_EQ(volume_names(), std::vector<std::string>{"disk"});

  ASSERT_TRUE(finish(lease));
  EXPECT_EQ(read("disk@7", kText), "new");
  EXPECT_EQ(attach("disk")->size(), kMiB);
  EXPECT_EQ(volume_names(), (std::vector<std::string>{"disk", "extra"}));
  EXPECT_EQ(store->shard("disk")->snapshots.back().nonce, 77U);
  EXPECT_TRUE(put(*attach("disk"), "any"));
}

TEST_F(LeasesTest, OnlyTheHolderWritesShapesOrCommits) {
  const std::unique_ptr<Disk> earlier = attach("disk");
  ASSERT_TRUE(take());
  EXPECT_EQ(code_of(put(*earlier, "any")), Errc::not_permitted);
  EXPECT_EQ(code_of(executor.run(store->commit("disk", {}))), Errc::not_permitted);
  EXPECT_EQ(code_of(executor.run(store->resize("disk", kGiB, false))), Errc::not_permitted);
  EXPECT_EQ(code_of(finish(LeaseId{2})), Errc::busy);
}

TEST_F(LeasesTest, ANewHolderResumesTheSameGoalAfterAPowerCutAndDiscardsAnother) {
  const LeaseId first = take().value().id;
  ASSERT_TRUE(put(*open_as(first), "new"));
  must(leases().save_token(first, "disk", "half way"));
  crash();
  ASSERT_TRUE(open());

  const LeaseGrant second = take().value();
  EXPECT_EQ(second.resume_token, "half way");
  EXPECT_EQ(code_of(finish(first)), Errc::busy);
  std::array<std::byte, 1> byte{};
  must(open_as(second.id)->read(0, byte));
  EXPECT_EQ(byte[0], std::byte{'n'});

  const LeaseGrant third = take(2).value();
  EXPECT_EQ(third.resume_token, "");
  ASSERT_TRUE(finish(third.id));
  EXPECT_EQ(read("disk@7", kText), "old");
}

TEST_F(LeasesTest, AHolderWithAnOpenExportIsNotDisplaced) {
  std::unique_ptr<Disk> held = open_as(take().value().id);
  EXPECT_EQ(code_of(take()), Errc::busy);
  EXPECT_TRUE(put(*held, "new"));
  held.reset();
  EXPECT_TRUE(take());
}

TEST_F(LeasesTest, AShardWithChangesOfItsOwnOrAnotherHceIsNotLeased) {
  write("disk", 0, "own");
  EXPECT_EQ(code_of(take()), Errc::exists);
  commit();
  EXPECT_EQ(code_of(take()), Errc::busy);
  EXPECT_EQ(read("disk", kText), "own");
}

TEST_F(LeasesTest, AnAbortEndsTheLeaseAndUndoesItsVolumes) {
  const LeaseId lease = take().value().id;
  must(leases().shape(lease, {"extra", kMiB, "disk"}));
  must(leases().remove(lease, "disk"));
  EXPECT_EQ(code_of(executor.run(leases().remove(lease, "extra"))), Errc::invalid);
  must(store->abort("disk", std::nullopt, false));
  EXPECT_EQ(code_of(finish(lease)), Errc::busy);
  EXPECT_EQ(volume_names(), std::vector<std::string>{"disk"});
  EXPECT_EQ(read("disk", kText), "old");
}

}  // namespace
}  // namespace varve::test
