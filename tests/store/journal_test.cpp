// The record of who changed the store.

#include "store/api/limits.h"
#include "tests/store/clone_fixture.h"

namespace varve::test {
namespace {

using Lines = std::vector<std::string>;

class JournalTest : public CloneFixture {
 protected:
  Lines commands(const std::string& name = "") {
    Lines lines;
    for (const JournalEntry& entry : must(store->journal(name, 0, SIZE_MAX))) {
      lines.push_back(entry.actor.user + ": " + entry.command);
    }
    return lines;
  }
};

TEST_F(JournalTest, AnEntryIsAsDurableAsItsCommandAndARecoveryHasOneToo) {
  Store alice = store->acting_for({"alice"});
  must(alice.commit("disk", {.label = "first"}));
  EXPECT_FALSE(executor.run(alice.drop(named("disk@1"))));
  crash();
  ASSERT_TRUE(open());
  close();
  ASSERT_TRUE(open());
  EXPECT_EQ(commands(),
            (Lines{"varve: format --size 67108864", "varve: create disk --size 16777216",
                   "alice: commit disk --epoch 1 --label first", "varve: recovery after a crash"}));
}

TEST_F(JournalTest, ANameFindsItsVolumeThroughRenamesAndAfterItsRemoval) {
  must(store->create({.name = "other", .size_bytes = 1}));
  must(store->rename("disk", "main"));
  EXPECT_EQ(commands("main"),
            (Lines{"varve: create disk --size 16777216", "varve: rename disk main"}));
  remove("other");
  EXPECT_EQ(commands("other"), (Lines{"varve: create other --size 1", "varve: remove other"}));
  EXPECT_TRUE(says(refusal(store->journal("never", 0, 1)), "never"));
}

TEST_F(JournalTest, KeepsTheLastTenThousandHoweverManyRoutineCommandsCome) {
  for (std::uint64_t i = 1; i <= kJournalEntries + 5; ++i) must(store->resize("disk", i, true));
  Store timer = store->acting_for({.is_routine = true});
  for (std::uint64_t i = 0; i < kRoutineJournalEntries + 50; ++i) must(timer.commit("disk", {}));
  await_idle();
  const Lines lines = commands();
  ASSERT_EQ(lines.size(), kJournalEntries + kRoutineJournalEntries);
  EXPECT_EQ(lines.front(), "varve: resize disk --size 6");
  EXPECT_EQ(lines[kJournalEntries], "varve: commit disk --epoch 51");
}

}  // namespace
}  // namespace varve::test
