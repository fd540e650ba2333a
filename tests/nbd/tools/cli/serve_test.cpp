// The server's life, and how commands find it or do without it.

#include <fmt/core.h>

#include <csignal>
#include <filesystem>
#include <list>

#include "iouring/task_group.h"
#include "nbd/server/host/store_opener.h"
#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

class ServeTest : public ProgramTest {
 protected:
  void SetUp() override { make_store(); }

  [[nodiscard]] Arguments command_line(const std::string& command, const Arguments& rest) const {
    return Arguments{varve_program(), command, store} + rest;
  }

  /// Runs `count` commits at once, by each of the paths in turn, while `meanwhile` runs.
  static void commit_in_parallel(const Arguments& paths, std::size_t count,
                                 const std::function<void()>& meanwhile) {
    std::list<Process> commits;
    for (std::size_t index = 0; index < count; ++index) {
      commits.emplace_back(
          Arguments{varve_program(), "commit", paths[index % paths.size()], "disk"});
    }
    meanwhile();
    for (Process& commit : commits) EXPECT_EQ(commit.wait().status, 0) << commit.err();
  }
};

TEST_F(ServeTest, CreateMakesWhatIsMissingAndKeepsWhatIsThere) {
  store = scratch.path("new");
  serve({"--create", "a:b:1M", "--create", "huge:1P", "--memory", "16M", "--io", "buffered"});
  write("a:b", 0, "kept");
  server.reset();
  EXPECT_LT(allocated_bytes(store), 64 * kMiB);
  serve({"--create", "a:b:2M"});
  EXPECT_EQ(read("a:b", 0, 4), "kept");
  EXPECT_EQ(json("stat", {"a:b"}).at("size_bytes"), kMiB);
  EXPECT_EQ(json("stat", {"huge"}).at("size_bytes"), kMiB * kGiB);
}

TEST_F(ServeTest, AQuietServerLogsOneLineAndLeavesNoSocket) {
  serve();
  text("commit", {"disk"});
  server->stop();
  EXPECT_EQ(server->log(),
            fmt::format("varve: ready: serving '{}' on {}\n", store, server->socket()));
  EXPECT_FALSE(file_exists(server->socket()));
}

TEST_F(ServeTest, ATcpOnlyServerIsFoundByAnyPathButTakesNoCommandsOverTcp) {
  Process tcp(command_line("serve", {"--listen", "127.0.0.1:0", "--json"}));
  ASSERT_TRUE(eventually([&] { return tcp.out().ends_with('\n'); }));
  const std::string address = Json::parse(tcp.out()).at("listen").at(0);
  NbdClient client("nbd://" + address);
  client.write(0, "tcp");

  std::filesystem::create_symlink(store, scratch.path("soft"));
  std::filesystem::create_hard_link(store, scratch.path("hard"));
  for (const char* name : {"store", "soft", "hard"}) {
    EXPECT_EQ(varve_json({"list", scratch.path(name)})["volumes"][0]["clients"], 1);
  }
  EXPECT_TRUE(refused(run_varve({"list", "nbd://" + address}), "plain TCP"));
  varve_ok({"format", scratch.path("other"), "--size", "32M"});
  EXPECT_TRUE(refused(run_varve({"serve", scratch.path("other"), "--listen", address}), address));
  tcp.signal(SIGINT);
  EXPECT_EQ(tcp.wait().status, 0);
}

TEST_F(ServeTest, AUriWithoutAnExportNamesTheStore) {
  serve();
  EXPECT_EQ(varve_json({"commit", server->uri(), "disk"}).at("epoch"), 1);
  EXPECT_TRUE(refused(run_varve({"list", server->uri("disk")}), "leave that out"));
  server->stop();
  EXPECT_TRUE(refused(run_varve({"list", server->uri()}), "is the server running"));
}

TEST_F(ServeTest, NoCommandIsWrittenOntoTheDiskOfAnotherServer) {
  const std::string image = scratch.path("image");
  const std::string socket = scratch.path("other");
  make_sparse_file(image, 64 * kKiB);
  const Process other({"nbdkit", "-f", "-U", socket, "-P", scratch.path("pid"), "file", image});
  ASSERT_TRUE(eventually([&] { return file_exists(scratch.path("pid")); }));
  EXPECT_TRUE(refused(run_varve({"list", unix_uri(socket, "")}), "not Varve"));
  EXPECT_TRUE(same_bytes(read_file(image), zeroes(64 * kKiB)));
}

TEST_F(ServeTest, ASecondServerIsRefusedByEitherCopy) {
  text("mirror attach", {scratch.path("mirror")});
  serve();
  for (const std::string& path : {store, scratch.path("mirror")}) {
    EXPECT_TRUE(refused(run_varve({"serve", path, "--unix", server->socket()}), "another server"));
  }
  EXPECT_EQ(read("disk", 0, 1), zeroes(1));
}

TEST_F(ServeTest, AfterAKillCommandsWorkAloneAndThenFindTheNewServer) {
  serve();
  write("disk", 0, noise(kMiB, 1));
  text("flush", {"disk"});
  server->kill();
  const std::string crashed = read_file(store);
  EXPECT_EQ(json("check").at("damage_found"), 0);
  EXPECT_TRUE(same_bytes(read_file(store), crashed));
  EXPECT_EQ(json("stat", {"disk"}).at("logical_bytes"), kMiB);
  server->start();
  EXPECT_EQ(json("commit", {"disk"}).at("epoch"), 1);
}

TEST_F(ServeTest, AStoreThatCannotBeStartedIsServedReadOnly) {
  write("disk", 0, "kept");
  // The kernel then refuses every write beyond the store's first sector.
  const Process limited(Arguments{"prlimit", "--fsize=4096"} +
                        command_line("serve", {"--unix", scratch.path("socket")}));
  ASSERT_TRUE(eventually([&] { return has_words(limited.err(), "ready"); }));
  EXPECT_TRUE(has_words(limited.err(), "serving read-only"));
  NbdClient client(unix_uri(scratch.path("socket"), "disk"));
  EXPECT_EQ(client.read(0, 4), "kept");
  EXPECT_NE(client.try_write(0, "lost"), 0);
  EXPECT_TRUE(has_words(text("stat"), "read-only"));
}

TEST_F(ServeTest, ADamagedLogTakesWritesOnlyOnceItsLossIsAccepted) {
  serve();
  NbdClient client(server->uri("disk"));
  for (std::uint64_t seed = 0; seed < 8; ++seed) {
    client.write(0, noise(64, seed), LIBNBD_CMD_FLAG_FUA);
  }
  server->kill();
  std::string bytes = read_file(store);
  for (std::uint64_t seed = 2; seed < 6; ++seed) {
    bytes.replace(bytes.find(noise(64, seed)) / 4096 * 4096, 4096, zeroes(4096));
  }
  write_file(store, bytes);

  EXPECT_TRUE(refused(attempt("commit", {"disk"}), "--accept-log-loss"));
  EXPECT_TRUE(has_words(text("stat"), "read-only"));
  serve({"--accept-log-loss"});
  text("commit", {"disk"});
  EXPECT_EQ(read("disk@1", 0, 64), noise(64, 1));
}

TEST_F(ServeTest, LookingAtASettledStoreWritesNothing) {
  text("commit", {"disk"});
  text("stat");
  const std::string before = read_file(store);
  text("list");
  text("stat", {"disk"});
  text("diff", {"disk@1", "disk"});
  EXPECT_TRUE(same_bytes(read_file(store), before));
}

TEST_F(ServeTest, CommandsWithoutAServerTakeTurnsByEitherCopy) {
  text("mirror attach", {scratch.path("mirror")});
  commit_in_parallel({store, scratch.path("mirror")}, 8, [] {});
  EXPECT_EQ(snapshots().size(), 8);
  EXPECT_EQ(json("stat").at("degraded"), false);
}

TEST_F(ServeTest, CommandsThatRaceWithAServersStartAndStopRunExactlyOnce) {
  for (int turn = 0; turn < 3; ++turn) {
    commit_in_parallel({store}, 6, [this] { serve(); });
    commit_in_parallel({store}, 6, [this] { server.reset(); });
  }
  EXPECT_EQ(snapshots().size(), 36);
}

TEST_F(ServeTest, AServerWaitsForACommandThatHasTheStoreAndCanBeStoppedMeanwhile) {
  const std::unique_ptr<Ring> ring = Ring::create().value();
  std::unique_ptr<FileDevice> held = FileDevice::open(*ring, store, {}).value();
  Process patient(command_line("serve", {"--unix", scratch.path("a")}));
  Process stopped(command_line("serve", {"--unix", scratch.path("b")}));
  ASSERT_TRUE(eventually([&] { return has_words(stopped.err(), "waiting"); }));
  stopped.signal(SIGTERM);
  EXPECT_EQ(stopped.wait().status, 0);
  held.reset();
  EXPECT_TRUE(eventually([&] { return has_words(patient.err(), "ready"); }));
}

TEST_F(ServeTest, AbortUnderAClientNeedsForceAndThenDisconnectsIt) {
  serve();
  NbdClient client(server->uri("disk"));
  client.write(0, "doomed");
  EXPECT_TRUE(refused(attempt("abort", {"disk"}), "--force"));
  EXPECT_TRUE(refused(attempt("rollback", {"disk"}), "--force"));
  EXPECT_EQ(client.read(0, 6), "doomed");
  text("abort", {"disk", "--force"});
  EXPECT_NE(client.try_read(0, 6), 0);
  EXPECT_EQ(read("disk", 0, 6), zeroes(6));
}

TEST_F(ServeTest, EarlyCommitsWaitForSyncOrForTheServersEnd) {
  serve({"--min-snapshot-interval", "1h"});
  text("commit", {"disk"});
  const auto once_staging_is = [this](int epoch) {
    ASSERT_TRUE(eventually([&] { return json("stat", {"disk"}).at("staging") == epoch; }));
  };
  commit_in_parallel({store}, 20, [&] {
    once_staging_is(22);
    EXPECT_EQ(snapshots(), Json::array({1}));
    text("commit", {"disk", "--sync"});
  });
  commit_in_parallel({store}, 2, [&] {
    once_staging_is(25);
    server.reset();
  });
  EXPECT_EQ(snapshots(), (Json{1, 22, 24}));
}

TEST_F(ServeTest, ATimerStartsAtOnceAndComesBackAfterARestart) {
  serve();
  text("set", {"disk", "--commit-every", "100ms", "--keep", "last=1"});
  EXPECT_TRUE(eventually([this] { return snapshots() == Json::array({1}); }));
  server.reset();
  serve();
  write("disk", 0, "x");
  EXPECT_TRUE(eventually([this] { return snapshots() == Json::array({2}); }));
}

Task<> commit_once(Store& opened) {
  const CommitOptions options;
  const Result<Epoch> epoch = co_await opened.commit("disk", options);
  EXPECT_TRUE(epoch);
}

TEST_F(ServeTest, StatListsEverySnapshotOfSeveralPages) {
  constexpr std::size_t kSnapshots = 2003;
  const std::unique_ptr<Ring> ring = Ring::create().value();
  std::unique_ptr<Store> opened = ring->run(open_store(*ring, store, {})).value();
  ASSERT_TRUE(ring->run(opened->start()));
  TaskGroup commits(*ring);  // At once, so that they share their syncs.
  for (std::size_t count = 0; count < kSnapshots; ++count) commits.spawn(commit_once(*opened));
  ring->run(commits.join());
  ASSERT_TRUE(ring->run(opened->close()));
  opened.reset();

  serve();
  const Json epochs = snapshots();
  ASSERT_EQ(epochs.size(), kSnapshots);
  EXPECT_TRUE(std::is_sorted(epochs.begin(), epochs.end()));
}

}  // namespace
}  // namespace varve::test
