// Members of a group whose stores are copied, or moved to another file system.

#include <filesystem>

#include "tests/nbd/client/group_test.h"

namespace varve::test {
namespace {

class CopiedMemberTest : public GroupTest {
 protected:
  void replace_with_copy_of(std::size_t member, std::size_t original) {
    for (const std::size_t i : {member, original}) sites.at(i).server.reset();
    const std::string copy = sites.at(member).scratch.path("copy");
    must_run({"cp", "--sparse=always", sites.at(original).path, copy});
    std::filesystem::rename(copy, sites.at(member).path);
    for (const std::size_t i : {member, original}) sites.at(i).serve();
  }
};

TEST_F(CopiedMemberTest, ACopyIsAMemberBesideItsOriginal) {
  replace_with_copy_of(1, 0);
  sites[1].write("disk", 0, "copy");
  EXPECT_EQ(group("commit").at("epoch"), 1);
  EXPECT_EQ(start_of(0, "disk@1") + start_of(1, "disk@1"), zeroes(4) + "copy");
}

TEST_F(CopiedMemberTest, ACommitIsFinishedAfterEveryMemberHasMoved) {
  group("commit");
  for (const Site& site : sites) site.write("disk", 0, "two.");
  kill_at(Arguments{varve_program(), "group", "commit"} + relayed, {"group decide"},
          [&] { return sites[0].hce("disk") == 2 && sites[1].hce("disk") == 2; });
  for (std::size_t i = 0; i < kMembers; ++i) replace_with_copy_of(i, i);

  EXPECT_EQ(group("recover").at("epoch"), 2);
  EXPECT_EQ(start_of(2, "disk@2"), "two.");
  EXPECT_EQ(group("commit").at("epoch"), 3);
}

}  // namespace
}  // namespace varve::test
