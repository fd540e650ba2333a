// `varve send` between real stores.

#include <csignal>
#include <random>
#include <thread>

#include "tests/support/site.h"

namespace varve::test {
namespace {

using Epochs = std::vector<std::uint64_t>;

class SendTest : public ::testing::Test {
 protected:
  SendTest() {
    source.serve();
    copy.serve();
    source.ok("create", {"disk", "--size", "4M", "--shard", "db"});
  }

  void change_and_commit(const Arguments& options = {}) {
    ++changes_;
    source.write("disk", changes_ * 100'001, compressible(70'000, changes_));
    source.ok("commit", Arguments{"db"} + options);
  }
  // NOLINTNEXTLINE(modernize-use-nodiscard): most callers only want the effect.
  nlohmann::json send() const { return source.ok("send", {"db", copy.path}); }
  [[nodiscard]] Outcome try_send() const { return source.attempt("send", {"db", copy.path}); }
  [[nodiscard]] static Arguments sender(const std::string& from, const std::string& to) {
    return {varve_program(), "send", from, "db", to, "--json"};
  }

  /// Commits an epoch that adds, resizes and removes volumes, and that the copy has no room for.
  /// Sending it then stops half way, wherever the machine is fast or slow.
  void receive_half_an_epoch() {
    copy.server.reset();
    varve_ok({"remove", source.path, "disk"});
    must_run({"rm", copy.path});
    copy.ok("format", {"--size", "24M"});
    copy.serve();
    for (const char* name : {"disk", "old"}) {
      source.ok("create", {name, "--size", "4M", "--shard", "db"});
    }
    change_and_commit();
    send();
    source.ok("remove", {"old"});
    source.ok("create", {"added", "--size", "1M", "--shard", "db"});
    source.ok("resize", {"disk", "--size", "24M"});
    source.write("disk", 0, noise(24 * kMiB, 1));
    source.ok("commit", {"db"});
    ASSERT_TRUE(is_refusal(try_send(), "the store is full"));
  }

  Site source;
  Site copy;

 private:
  std::uint64_t changes_ = 0;
};

TEST_F(SendTest, SendsEverySnapshotAndThenOnlyWhatChanged) {
  EXPECT_TRUE(is_refusal(try_send(), "no snapshot"));
  source.write("disk", 0, compressible(4 * kMiB, 1));
  source.ok("commit", {"db", "--label", "first"});
  change_and_commit({"--epoch", "900000"});
  change_and_commit({"--epoch", "1800000"});
  source.ok("drop", {"db@900000"});
  const nlohmann::json full = source.ok("send", {"disk", copy.path});
  EXPECT_GE(full.at("logical_bytes"), 4 * kMiB);
  EXPECT_LT(full.at("wire_bytes"), 3 * kMiB);

  source.write("disk", 64 * kKiB, noise(64 * kKiB, 2));
  NbdClient(source.server->uri("disk")).trim(kMiB, kMiB);
  source.ok("commit", {"db"});
  source.ok("commit", {"db", "--epoch", "1800000", "--label", "late"});
  source.write("disk", 0, "not committed");
  const nlohmann::json step = send();
  EXPECT_EQ(step.at("logical_bytes"), 64 * kKiB);
  EXPECT_LT(step.at("wire_bytes"), 68 * kKiB);
  EXPECT_EQ(send().at("logical_bytes"), 0);
  expect_replicated(source, copy, "db");
  EXPECT_EQ(NbdClient(copy.server->uri("disk@hce")).map(),
            NbdClient(source.server->uri("disk@hce")).map());
}

TEST_F(SendTest, FollowsVolumesThatComeGoAndChangeSizeWithoutServers) {
  change_and_commit();
  source.ok("clone", {"disk@1", "twin", "--shard", "db"});
  source.ok("create", {"log", "--size", "1000001", "--shard", "db"});
  source.write("log", 999'000, noise(1001, 1));
  change_and_commit();
  source.ok("resize", {"twin", "--size", "120000", "--force"});
  source.ok("remove", {"log"});
  source.ok("create", {"log", "--size", "2M", "--shard", "db"});
  change_and_commit();
  source.ok("resize", {"twin", "--size", "3M"});
  source.ok("rollback", {"db", "--to", "2"});
  source.ok("commit", {"db"});
  source.ok("remove", {"disk"});
  source.ok("commit", {"db"});
  source.server->stop();
  copy.server->stop();
  EXPECT_EQ(send().at("snapshots"), 5);
  source.server->start();
  copy.server->start();
  expect_replicated(source, copy, "db");
  copy.ok("check");
}

TEST_F(SendTest, AnOldVolumeIsNotTakenForItsNamesakeInAnotherShard) {
  source.ok("create", {"log", "--size", "1M", "--shard", "db"});
  source.write("log", 0, "old");
  change_and_commit();
  source.ok("remove", {"log"});
  source.ok("create", {"log", "--size", "1M"});
  source.write("log", 0, "new");
  source.ok("commit", {"log"});
  send();
  EXPECT_EQ(copy.read("log@1").substr(0, 3), "old");
}

TEST_F(SendTest, ASnapshotThatIsDroppedOnItsWayStillArrives) {
  change_and_commit();
  send();
  source.ok("resize", {"disk", "--size", "32M"});
  const std::string data = noise(32 * kMiB, 1);
  source.write("disk", 0, data);
  source.ok("commit", {"db"});
  source.ok("commit", {"db"});
  Process process(sender(source.path, copy.path));
  ASSERT_TRUE(eventually([&] {
    return copy.ok("list").at("volumes").at(0).at("clients") != 0 || !process.running();
  }));
  process.signal(SIGSTOP);
  source.ok("slip", {"db", "--epoch", "3"});
  source.ok("stat");
  process.signal(SIGCONT);
  process.wait();
  EXPECT_TRUE(same_bytes(copy.read("disk@2"), data));
}

TEST_F(SendTest, AHugeSparseVolumeCostsOnlyItsData) {
  source.ok("resize", {"disk", "--size", "1000T"});
  source.write("disk", kMiB * kMiB * 999, "far");
  change_and_commit();
  EXPECT_LT(send().at("wire_bytes"), 100 * kKiB);
  EXPECT_EQ(NbdClient(copy.server->uri("disk@1")).read(kMiB * kMiB * 999, 3), "far");
}

TEST_F(SendTest, RefusesADestinationThatHasDiverged) {
  change_and_commit();
  send();
  change_and_commit();
  copy.write("disk", 0, "mine");
  EXPECT_TRUE(is_refusal(try_send(), "varve rollback"));
  EXPECT_EQ(copy.read("disk").substr(0, 4), "mine");
  copy.ok("rollback", {"db"});
  copy.write("disk+7", 0, "later");
  EXPECT_TRUE(is_refusal(try_send(), "varve rollback"));
  copy.ok("rollback", {"db"});
  send();

  change_and_commit();
  copy.ok("commit", {"db"});
  const nlohmann::json before = copy.ok("stat", {"db"}).at("snapshots");
  EXPECT_TRUE(is_refusal(try_send(), "the last one in common is 2"));
  EXPECT_TRUE(is_refusal(source.attempt("send", {"db", copy.path, "--follow"}), "diverged"));
  EXPECT_EQ(copy.ok("stat", {"db"}).at("snapshots"), before);
  copy.ok("remove", {"disk", "--force"});
  send();
  expect_replicated(source, copy, "db");
}

TEST_F(SendTest, ASourceThatIsBehindIsToldToFetchAndNeverToRemove) {
  change_and_commit();
  send();
  copy.write("disk", 0, "newer");
  copy.ok("commit", {"db"});
  const Outcome behind = try_send();
  EXPECT_TRUE(is_refusal(behind, "a send in the other direction"));
  copy.ok("send", {"db", source.path});
  expect_replicated(copy, source, "db");

  change_and_commit();
  copy.ok("commit", {"db"});
  const Outcome diverged = try_send();
  EXPECT_TRUE(is_refusal(diverged, "send to another store"));
  EXPECT_EQ((behind.err + diverged.err).find("remove"), std::string::npos);
}

TEST_F(SendTest, TakesOverEmptyVolumesButNoOneElsesData) {
  change_and_commit();
  EXPECT_TRUE(is_refusal(source.attempt("send", {"db", source.path}), "same store"));
  copy.ok("create", {"disk", "--size", "1M"});
  EXPECT_TRUE(is_refusal(try_send(), "belongs to the shard 'disk'"));
  copy.ok("remove", {"disk"});
  copy.ok("create", {"disk", "--size", "1M", "--shard", "db"});
  copy.write("disk", 0, "mine");
  EXPECT_TRUE(is_refusal(try_send(), "uncommitted"));
  copy.ok("commit", {"db"});
  EXPECT_TRUE(is_refusal(try_send(), "none in common"));
  copy.ok("remove", {"disk", "--force"});
  copy.ok("create", {"disk", "--size", "1M", "--shard", "db"});
  send();
  expect_replicated(source, copy, "db");
}

TEST_F(SendTest, AHalfReceivedEpochIsUnseenCannotBeCommittedAndResumes) {
  ASSERT_NO_FATAL_FAILURE(receive_half_an_epoch());
  copy.ok("resize", {"--size", "128M"});
  copy.ok("set", {"db", "--commit-every", "100ms"});
  copy.server->kill();
  copy.server->start();
  std::this_thread::sleep_for(std::chrono::milliseconds(300));
  for (const Arguments& options :
       {Arguments{}, Arguments{"--flush-only"}, Arguments{"--epoch", "9"}}) {
    EXPECT_TRUE(is_refusal(copy.attempt("commit", Arguments{"db"} + options), "receiving"));
  }
  EXPECT_EQ(NbdClient(copy.server->uri("disk")).try_write(0, "x"), EPERM);
  EXPECT_EQ(NbdClient(copy.server->uri("disk+5")).try_write(0, "x"), EPERM);
  EXPECT_TRUE(same_bytes(copy.read("disk"), source.read("disk@1")));
  EXPECT_EQ(copy.read("old").size(), 4 * kMiB);
  EXPECT_THROW(std::ignore = copy.read("added"), std::exception);
  EXPECT_EQ(copy.ok("list").dump().find("added"), std::string::npos);
  EXPECT_EQ(copy.epochs("db"), Epochs{1});

  EXPECT_LT(send().at("logical_bytes"), 20 * kMiB);
  expect_replicated(source, copy, "db");
}

TEST_F(SendTest, AHalfReceivedEpochGoesWithAnAbortOrWhenTheSourceDropsIt) {
  ASSERT_NO_FATAL_FAILURE(receive_half_an_epoch());
  copy.ok("abort", {"db"});
  EXPECT_EQ(copy.ok("stat", {"db"}).at("changed"), false);
  EXPECT_EQ(copy.ok("list").at("volumes").size(), 2);
  EXPECT_TRUE(same_bytes(copy.read("disk"), source.read("disk@1")));

  ASSERT_TRUE(is_refusal(try_send(), "the store is full"));
  source.ok("rollback", {"db", "--to", "1"});
  change_and_commit();
  source.ok("drop", {"db@2"});
  send();
  expect_replicated(source, copy, "db");
  copy.ok("check");
}

TEST_F(SendTest, ThinningSparesTheBaseAndDroppingItIsReported) {
  source.ok("set", {"db", "--keep", "last=1"});
  change_and_commit();
  send();
  copy.ok("set", {"db", "--keep", "last=1"});
  source.server->kill();
  source.server->start();
  for (int i = 0; i < 3; ++i) change_and_commit();
  EXPECT_EQ(source.epochs("db"), (Epochs{1, 4}));
  send();
  EXPECT_EQ(source.epochs("db"), Epochs{4});
  expect_replicated(source, copy, "db");

  change_and_commit();
  source.ok("drop", {"db@4"});
  EXPECT_TRUE(is_refusal(try_send(), "dropped at the source"));
}

TEST_F(SendTest, ALabelMovesAsItDidAtTheSource) {
  change_and_commit({"--label", "nightly"});
  change_and_commit();
  send();
  source.ok("drop", {"db@nightly"});
  change_and_commit({"--label", "nightly"});
  send();
  EXPECT_EQ(copy.ok("stat", {"db@nightly"}).at("epoch"), 3);
  EXPECT_EQ(copy.epochs("db"), (Epochs{1, 2, 3}));
}

TEST_F(SendTest, SendersAtOnceAllSucceed) {
  for (int i = 0; i < 6; ++i) change_and_commit();
  Process one(sender(source.path, copy.path));
  Process two(sender(source.server->uri(), copy.server->uri()));
  send();
  for (Process* process : {&one, &two}) {
    const Outcome outcome = process->wait();
    EXPECT_EQ(outcome.status, 0) << outcome;
  }
  expect_replicated(source, copy, "db");
}

TEST_F(SendTest, FollowersChainReconnectAndLetServersStart) {
  Site third;
  Process first(sender(source.path, copy.server->uri()) + Arguments{"--follow"});
  Process second(sender(copy.path, third.path) + Arguments{"--follow"});
  const auto arrives = [&] {
    return eventually([&] { return third.hce("db") == source.hce("db"); });
  };
  change_and_commit();
  ASSERT_TRUE(arrives());
  copy.server->kill();
  change_and_commit();
  copy.server->start();
  source.server->stop();
  source.ok("commit", {"db"});
  ASSERT_TRUE(arrives());
  source.server->start();
  third.serve();
  change_and_commit();
  ASSERT_TRUE(arrives());

  for (Process* follower : {&first, &second}) follower->signal(SIGTERM);
  for (Process* follower : {&first, &second}) {
    const Outcome outcome = follower->wait();
    ASSERT_EQ(outcome.status, 0) << outcome;
    EXPECT_EQ(nlohmann::json::parse(outcome.out).at("hce"), 4);
  }
  expect_replicated(source, third, "db");
}

TEST_F(SendTest, KillingEitherEndOrTheSenderNeverShowsAPartialEpoch) {
  const char* given = std::getenv("VARVE_SEND_SEED");  // NOLINT(concurrency-mt-unsafe)
  const std::uint64_t seed = given == nullptr ? 1 : std::stoull(given);
  std::mt19937_64 random(seed);
  int interrupted = 0;
  auto span = std::chrono::steady_clock::duration{};
  for (std::uint64_t epoch = 1; epoch <= 12; ++epoch) {
    SCOPED_TRACE(::testing::Message() << "seed " << seed << ", epoch " << epoch);
    const std::string extra = "extra" + std::to_string(epoch);
    source.ok("create", {extra, "--size", "1M", "--shard", "db"});
    if (epoch > 1) source.ok("remove", {"extra" + std::to_string(epoch - 1)});
    source.ok("resize",
              {"disk", "--force", "--size", std::to_string((4 * kMiB) + (random() % kMiB))});
    source.write(extra, 0, compressible(kMiB, random()));
    source.write("disk", random() % kMiB, noise(3 * kMiB, random()));
    source.ok("commit", {"db"});

    // The first send is left alone, to learn how long one takes here.
    for (int attempt = 0; epoch > 1 && attempt < 3 && copy.hce("db") < epoch; ++attempt) {
      const std::uint64_t victim = random() % 4;
      if (victim == 3) copy.server->stop();  // The sender then has the store itself.
      Process process(sender(source.server->uri(), victim == 3 ? copy.path : copy.server->uri()));
      std::this_thread::sleep_for(span * static_cast<int>(random() % 100) / 100);
      Site& site = victim == 0 ? source : copy;
      if (victim < 2) site.server->kill();
      if (victim >= 2) process.signal(SIGKILL);
      if (victim != 2) site.server->start();
      if (process.wait().status != 0) ++interrupted;

      // A commit that the dead sender had asked for may still land, so read before asking.
      const std::string shown = copy.read("disk");
      const nlohmann::json volumes = copy.ok("list").at("volumes");
      const std::uint64_t hce = volumes.at(0).at("hce");
      ASSERT_EQ(volumes.size(), 2);
      EXPECT_EQ(volumes.at(1).at("name"), "extra" + std::to_string(hce));
      ASSERT_TRUE(shown == source.read("disk@" + std::to_string(hce)) ||
                  shown == source.read("disk@" + std::to_string(epoch - 1)));
    }
    const auto began = std::chrono::steady_clock::now();
    send();
    if (epoch == 1) span = std::chrono::steady_clock::now() - began;
  }
  EXPECT_GT(interrupted, 0);
  RecordProperty("interrupted", interrupted);
  expect_replicated(source, copy, "db");
  copy.ok("check");
}

}  // namespace
}  // namespace varve::test
