// `send` and group commits between a release's server and today's.

#include <csignal>

#include "tests/compat/release.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

class MixedServersTest : public ReleaseTest {
 protected:
  MixedServersTest() {
    older.serve();
    newer.serve();
  }

  /// Sends in full with one program, and then in steps with the other and the first again.
  static void send_in_turns(const Site& source, const Site& copy, const std::string& first,
                            const std::string& second) {
    const auto send = [&](const std::string& program) {
      const std::string out =
          must_run({program, "send", source.path, "db", copy.server->uri(), "--json"});
      expect_replicated(source, copy, "db");
      return nlohmann::json::parse(out).at("logical_bytes").get<std::uint64_t>();
    };
    source.ok("create", {"disk", "--size", "2M", "--shard", "db"});
    source.ok("create", {"old", "--size", "1000", "--shard", "db"});
    source.write("disk", 0, compressible(kMiB, 1));
    source.ok("commit", {"db", "--label", "first"});
    EXPECT_EQ(send(first), kMiB);

    source.write("disk", 64 * kKiB, noise(64 * kKiB, 2));
    NbdClient(source.server->uri("disk")).trim(512 * kKiB, 128 * kKiB);
    source.ok("commit", {"db", "--epoch", "7"});
    EXPECT_EQ(send(second), 64 * kKiB);

    source.ok("remove", {"old"});
    source.ok("create", {"added", "--size", "1M", "--shard", "db"});
    source.ok("resize", {"disk", "--size", "3M"});
    source.write("added", 0, noise(64 * kKiB, 3));
    source.ok("commit", {"db"});
    EXPECT_EQ(send(first), 64 * kKiB);
    copy.ok("check");
  }

  static void follow(const Site& source, const Site& copy, const std::string& program) {
    source.ok("create", {"disk", "--size", "1M"});
    Process follower({program, "send", source.path, "disk", copy.path, "--follow"});
    for (std::uint64_t epoch = 1; epoch <= 2; ++epoch) {
      source.write("disk", 0, noise(5000, epoch));
      source.ok("commit", {"disk"});
      ASSERT_TRUE(eventually([&] { return copy.hce("disk") == epoch; })) << follower.err();
    }
    follower.signal(SIGTERM);
    EXPECT_EQ(follower.wait().status, 0) << follower.err();
    expect_replicated(source, copy, "disk");
  }

  [[nodiscard]] nlohmann::json group(const std::string& program, const Arguments& words) const {
    return nlohmann::json::parse(
        must_run(Arguments{program, "group"} + words +
                 Arguments{older.server->uri("disk"), newer.server->uri("disk"), "--timeout", "1m",
                           "--json"}));
  }

  std::string today = varve_program();
  Site older{"64M", released};
  Site newer{"64M"};
};

TEST_P(MixedServersTest, TheReleaseSendsToTodaysServer) {
  send_in_turns(older, newer, released, today);
}
TEST_P(MixedServersTest, TheReleaseFetchesFromTodaysServer) {
  send_in_turns(newer, older, released, today);
}
TEST_P(MixedServersTest, TodaySendsToTheReleasedServer) {
  send_in_turns(newer, older, today, released);
}
TEST_P(MixedServersTest, TodayFetchesFromTheReleasedServer) {
  send_in_turns(older, newer, today, released);
}
TEST_P(MixedServersTest, TheReleaseFollowsTodaysServer) { follow(newer, older, released); }
TEST_P(MixedServersTest, TodayFollowsTheReleasedServer) { follow(older, newer, today); }

TEST_P(MixedServersTest, NamesThatWereSwappedBeforeTheReleaseSentThemAreNotSwappedAgain) {
  std::uint64_t seed = 0;
  for (const char* name : {"x", "y"}) {
    older.ok("create", {name, "--size", "1M", "--shard", "db"});
    older.write(name, 0, noise(kMiB, ++seed));
  }
  older.program = today;
  older.serve();
  const auto commit_and_send = [&](const std::string& program) {
    older.ok("commit", {"db"});
    must_run({program, "send", older.path, "db", newer.path});
    for (const char* name : {"x", "y"}) EXPECT_TRUE(same_bytes(newer.read(name), older.read(name)));
  };
  commit_and_send(today);
  for (const auto& [from, to] : {std::pair{"x", "z"}, {"y", "x"}, {"z", "y"}}) {
    older.ok("rename", {from, to});
  }
  commit_and_send(released);
  commit_and_send(today);
}

TEST_P(MixedServersTest, EitherProgramCommitsAndRecoversAGroupOfBoth) {
  for (const Site* site : {&older, &newer}) site->ok("create", {"disk", "--size", "1M"});
  std::uint64_t seed = 0;
  for (const auto& [one, other] : {std::pair(released, today), std::pair(today, released)}) {
    const std::string data = noise(kMiB, ++seed);
    for (const Site* site : {&older, &newer}) site->write("disk", 0, data);
    const nlohmann::json epoch = group(one, {"commit"}).at("epoch");
    EXPECT_EQ(group(other, {"status"}).at("epoch"), epoch);
    for (const Site* site : {&older, &newer}) site->write("disk", 0, "discarded");
    EXPECT_EQ(group(other, {"recover", "--force"}).at("epoch"), epoch);
    for (const Site* site : {&older, &newer}) {
      EXPECT_TRUE(same_bytes(site->read("disk@" + epoch.dump()), data));
      EXPECT_TRUE(same_bytes(site->read("disk"), data));
    }
  }
}

FOR_EACH_RELEASE(MixedServersTest);

}  // namespace
}  // namespace varve::test
