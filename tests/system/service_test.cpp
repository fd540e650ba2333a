// What an administrator relies on: activation, metrics, the views, and the recipes.

#include <fmt/core.h>

#include <algorithm>
#include <csignal>
#include <future>
#include <nlohmann/json.hpp>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

::testing::AssertionResult shows(const std::string& text, const std::string& part) {
  if (text.find(part) != std::string::npos) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << "no '" << part << "' in:\n" << text;
}

class ServiceTest : public SystemTest {
 protected:
  void serve_with_metrics() {
    serve(64 * kMiB, 8 * kMiB, {"--metrics", "127.0.0.1:0"});
    ASSERT_TRUE(eventually([&] { return server().log().ends_with("/metrics\n"); }));
    const std::string log = server().log();
    port_ = std::to_string(std::stoi(log.substr(log.rfind(':') + 1)));
  }

  /// The whole response.
  [[nodiscard]] std::string http(const std::string& request) const {
    return run({"bash", "-c", R"(exec 3<>"/dev/tcp/127.0.0.1/$0"; printf %s "$1" >&3; cat <&3)",
                port_, request})
        .out;
  }

  [[nodiscard]] std::string metrics() const {
    const std::string response = http("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
    EXPECT_TRUE(response.starts_with("HTTP/1.1 200")) << response;
    return response.substr(response.find("\r\n\r\n") + 4);
  }

  /// Runs a section of docs/recipes.md in the scratch folder.
  void follow(const std::string& heading) const {
    const std::string prelude = R"(cd "$1"; PATH=${0%/*}:$PATH store=$2 socket=$3
sudo() { "$@"; }
qemu-system-x86_64() {
  command qemu-system-x86_64 -S -nodefaults -display none -monitor stdio "$@" <<<'qemu-io virtio0 "write -P 7 0 4k"
quit'
}
)";
    const std::string steps =
        must_run({source_path("tests/system/recipe"), source_path("docs/recipes.md"), heading});
    must_run({"bash", "-eo", "pipefail", "-c", prelude + steps, varve_program(), scratch.path(),
              store, server().socket()});
  }

 private:
  std::string port_;
};

TEST_F(ServiceTest, LibnbdStartsAServerOfItsOwnAndItSaysNothing) {
  serve(64 * kMiB, kMiB);
  server().stop();
  const Arguments captive{"[", varve_program(), "serve", store, "]"};
  write_file(scratch.path("image"), noise(kMiB, 1));
  must_run(Arguments{"nbdcopy", "--", scratch.path("image")} + captive);
  const Outcome size = run(Arguments{"nbdinfo", "--size", "--"} + captive);
  EXPECT_EQ(size.out + size.err, "1048576\n");
  server().start();
  EXPECT_TRUE(same_bytes(connect().read_all(), noise(kMiB, 1)));
}

TEST_F(ServiceTest, QemuWithAReconnectDelayOutlastsARestart) {
  serve(64 * kMiB, kMiB);
  const std::string image =
      fmt::format("driver=nbd,server.type=unix,server.path={},export=disk,reconnect-delay=60",
                  server().socket());
  const std::string go_on = scratch.path("go-on");
  // Without a cache mode that writes back, qemu-io would flush the first write itself.
  Process qemu({"bash", "-c",
                R"({ echo 'write -P 1 0 4k'; until [ -e "$1" ]; do sleep 0.05; done
                     echo 'write -P 2 4k 4k'; } | qemu-io -t writeback --image-opts "$0")",
                image, go_on});
  ASSERT_TRUE(eventually([&] { return connect().read(0, 1) == "\1"; }));
  EXPECT_EQ(server().stop().status, 0);
  write_file(go_on, "");
  server().start();
  const Outcome outcome = qemu.wait();
  EXPECT_EQ(outcome.status, 0) << outcome;
  EXPECT_TRUE(same_bytes(connect().read(0, 8192), std::string(4096, 1) + std::string(4096, 2)));
}

TEST_F(ServiceTest, MetricsCountWhatHappenedAndPassPromtool) {
  const std::string promtool = source_path(".cache/promtool");
  if (!file_exists(promtool)) GTEST_SKIP() << "no promtool; run scripts/fetch-test-tools";
  ASSERT_NO_FATAL_FAILURE(serve_with_metrics());
  command("create", {R"(a"b\ {é})", "--size", "1M"});
  NbdClient client = connect();
  client.write(0, compressible(kMiB, 1));
  EXPECT_NE(client.try_read(8 * kMiB, 1), 0);
  commit();
  command("scrub");
  command("stat");

  const std::string page = metrics();
  for (const char* line : {
           "varve_requests_total{operation=\"write\"} 1\n",
           "varve_request_errors_total{operation=\"read\"} 1\n",
           "varve_request_duration_seconds_bucket{operation=\"write\",le=\"+Inf\"} 1\n",
           "varve_volume_logical_bytes{volume=\"disk\",shard=\"disk\"} 1048576\n",
           "varve_volume_connections{volume=\"disk\",shard=\"disk\"} 1\n",
           "varve_shard_hce{shard=\"disk\"} 1\n",
           "varve_last_scrub_damage_found 0\n",
           "varve_copies{state=\"current\"} 1\n",
           R"(varve_shard_hce{shard="a\"b\\ {é}"} 0)",
       }) {
    EXPECT_TRUE(shows(page, line));
  }
  write_file(scratch.path("page"), page);
  must_run({"sh", "-c", R"("$0" check metrics <"$1")", promtool, scratch.path("page")});

  const std::string manual = read_file(source_path("docs/metrics.md"));
  constexpr std::string_view kType = "# TYPE varve_";
  for (std::size_t at = 0; (at = page.find(kType, at)) != std::string::npos;) {
    at += kType.size();
    EXPECT_TRUE(shows(manual, '`' + page.substr(at, page.find(' ', at) - at) + '`'));
  }
}

TEST_F(ServiceTest, TheMetricsPortRefusesAllElse) {
  ASSERT_NO_FATAL_FAILURE(serve_with_metrics());
  EXPECT_TRUE(http("GET / HTTP/1.0\r\n\r\n").starts_with("HTTP/1.1 404"));
  EXPECT_TRUE(http("DELETE /metrics HTTP/1.0\r\n\r\n").starts_with("HTTP/1.1 405"));
  EXPECT_TRUE(http(std::string(8 * kKiB, 'x')).starts_with("HTTP/1.1 431"));
  EXPECT_TRUE(http("HEAD /metrics HTTP/1.0\n\n").ends_with("\r\n\r\n"));
  EXPECT_TRUE(shows(run_varve({"serve", store, "--metrics", ":0"}).err, "--insecure"));
}

TEST_F(ServiceTest, ListAndStatShowSpaceSnapshotsAndClients) {
  serve(64 * kMiB, 8 * kMiB);
  NbdClient writer = connect();
  writer.write(0, noise(4 * kMiB, 1));
  const NbdClient reader = connect(commit());
  writer.write(0, noise(2 * kMiB, 2));
  commit();

  const std::string timeline = varve_ok({"stat", store, "disk"});
  EXPECT_TRUE(shows(timeline, "########========\n"));
  EXPECT_TRUE(shows(timeline, fmt::format("process {} (system_tests)  disk@1", ::getpid())));
  EXPECT_TRUE(shows(varve_ok({"list", store}), "Store [###"));
  EXPECT_EQ(varve_json({"stat", store}).at("connections").size(), 2);
}

TEST_F(ServiceTest, WatchShowsLiveRatesAndNeedsAServer) {
  serve(64 * kMiB, kMiB);
  Process table({varve_program(), "stat", store, "--watch"});
  Process json({varve_program(), "stat", store, "disk", "--watch", "--json"});
  NbdClient client = connect();
  ASSERT_TRUE(eventually([&] {
    client.write(0, "data");
    return json.out().ends_with('\n') && std::ranges::count(table.out(), '\n') >= 2;
  }));
  for (Process* watcher : {&table, &json}) {
    watcher->signal(SIGINT);
    EXPECT_EQ(watcher->wait().status, 0);
  }
  const auto rates = nlohmann::json::parse(json.out().substr(0, json.out().find('\n')));
  EXPECT_GT(rates.at("write").at("bytes_per_second"), 0);
  EXPECT_EQ(rates.at("read").at("requests_per_second"), 0);
  EXPECT_TRUE(shows(table.out(), "WRITES/s"));

  server().stop();
  EXPECT_TRUE(shows(run_varve({"stat", store, "--watch"}).err, "no server"));
}

TEST_F(ServiceTest, AWatchHearsOfGrowthWhichOldConnectionsCanThenUse) {
  serve(64 * kMiB, kMiB);
  NbdClient client = connect();
  NbdClient watch = connect("+watch/disk");
  EXPECT_EQ(watch.read(0, 512).substr(0, 4), "VWA1");
  std::future<std::string> news =
      std::async(std::launch::async, [&] { return watch.read(512, 512); });
  commit();
  EXPECT_EQ(client.try_write(kMiB, "past"), ENOSPC);
  command("resize", {"disk", "--size", "2M"});
  EXPECT_EQ(news.get().substr(8, 8), std::string("\0\0\0\0\0\x20\0\0", 8));
  client.write(kMiB, "past");
  EXPECT_EQ(client.read(kMiB, 4), "past");
}

TEST_F(ServiceTest, TheRecipesForAMachineItsBackupAndAFullStoreWork) {
  serve(64 * kMiB, kMiB);
  write_file(scratch.path("raw"), compressible(8 * kMiB, 1));
  must_run(
      {"qemu-img", "convert", "-O", "qcow2", scratch.path("raw"), scratch.path("debian.qcow2")});
  follow("A disk for a virtual machine");
  NbdClient vm = connect("vm");
  EXPECT_EQ(vm.read(4095, 2), "\7" + compressible(8 * kMiB, 1).substr(4096, 1));

  vm.write(0, noise(8 * kMiB, 1));
  follow("Incremental backup");
  vm.write(12'345, noise(6 * kMiB, 2));
  vm.trim(7 * kMiB, 4096);
  follow("Bringing the backup up to date");
  const std::string monday = vm.read_all();
  EXPECT_TRUE(same_bytes(read_file(scratch.path("vm.raw")), monday));
  EXPECT_TRUE(
      same_bytes(varve_ok({"export", scratch.path("backup.varve"), "vm@monday", "-"}), monday));

  command("set", {"vm", "--keep", "last=100,daily=30"});
  for (int i = 0; i < 4; ++i) command("commit", {"vm"});
  for (std::uint64_t seed = 0; vm.try_write(0, noise(4 * kMiB, seed)) == 0; ++seed) {
    command("commit", {"vm"});
  }
  follow("Getting out of a full store");
  EXPECT_EQ(vm.try_write(0, noise(4 * kMiB, 1)), 0);
  const nlohmann::json shard = varve_json({"stat", store, "vm"});
  EXPECT_EQ(shard.at("keep"), nlohmann::json({{"last", 100}, {"daily", 30}}));
  EXPECT_EQ(shard.at("snapshots").size(), 4);
  EXPECT_EQ(shard.at("snapshots").at(0).at("label"), "monday");
}

TEST_F(ServiceTest, TheRecipesForRestoringFailingOverAndMovingWork) {
  serve(64 * kMiB, kMiB);
  command("create", {"vm", "--size", "2M"});
  const std::string sunday = noise(2 * kMiB, 1);
  connect("vm").write(0, sunday);
  follow("Incremental backup");
  command("remove", {"vm", "--force"});
  follow("Restoring from a replica");
  EXPECT_TRUE(same_bytes(connect("vm").read_all(), sunday));

  follow("Keeping a standby");
  connect("vm").write(0, "stray");
  command("commit", {"vm"});
  const std::string standby = scratch.path("standby.varve");
  ServerProcess other(standby, scratch.path("other"));
  follow("Failing over");
  NbdClient(other.uri("vm")).write(0, "taken over");
  follow("Failing back");
  const std::string now = "taken over" + sunday.substr(10);
  EXPECT_TRUE(same_bytes(connect("vm").read_all(), now));
  EXPECT_EQ(varve_json({"stat", standby, "vm"}).at("hce"),
            varve_json({"stat", store, "vm"}).at("hce"));

  connect("vm").write(0, "T");
  follow("Moving to a smaller disk");
  const std::string small = scratch.path("small.varve");
  EXPECT_TRUE(same_bytes(varve_ok({"export", small, "vm", "-"}), 'T' + now.substr(1)));
  EXPECT_TRUE(same_bytes(varve_ok({"export", small, "vm@sunday", "-"}), sunday));
}

class BackupRecipeTest : public ServiceTest {
 protected:
  void expect_right_image_after(const std::function<void()>& change) {
    serve(64 * kMiB, kMiB);
    command("create", {"vm", "--size", "2M"});
    connect("vm").write(0, noise(2 * kMiB, 1));
    follow("Incremental backup");
    connect("vm").write(4096, "changed");
    change();
    follow("Bringing the backup up to date");
    EXPECT_TRUE(same_bytes(read_file(scratch.path("vm.raw")), connect("vm@monday").read_all()));
  }
};

TEST_F(BackupRecipeTest, TheRawImageGrowsWithItsVolume) {
  expect_right_image_after([this] {
    command("resize", {"vm", "--size", "4M"});
    connect("vm").write(3 * kMiB, "beyond");
  });
}

TEST_F(BackupRecipeTest, TheRawImageIsRightAfterItsBaseWasDropped) {
  expect_right_image_after([this] {
    command("commit", {"vm"});
    command("send", {"vm", scratch.path("backup.varve")});
    command("drop", {"vm@sunday"});
  });
}

TEST_F(BackupRecipeTest, ARawImageThatHasGoneIsMadeAnew) {
  expect_right_image_after([this] { must_run({"rm", scratch.path("vm.raw")}); });
}

}  // namespace
}  // namespace varve::test
