// Runs the same commands with a release alone, and with today's program as the client, the server
// or both. Exit statuses and JSON must agree.

#include <fmt/core.h>

#include <csignal>
#include <cstdint>
#include <sstream>

#include "tests/compat/json_fields.h"
#include "tests/compat/release.h"
#include "tests/support/authority.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

/// Each line starts with the release's exit status. STORE and MEMBER stand for the store and for
/// its volume "disk" in a group, and a leading slash for the test's folder.
constexpr const char* kStoreCommands =
    R"(0 create STORE disk --size 1M --shard db --compress lz4 --min-saving 10
0 create STORE log --size 1000 --shard db
1 create STORE disk --size 1M
2 create STORE other --size large
0 import STORE disk /one.raw
0 flush STORE db --epoch 1
0 commit STORE db --label first
1 import STORE disk /two.raw
0 import STORE disk /two.raw --force
0 diff STORE disk@first disk
0 commit STORE db --flush-only
0 commit STORE db --epoch 5 --sync
0 commit STORE db --epoch 5
1 commit STORE db --label first
1 commit STORE missing
0 import STORE imported /two.raw --compress zstd --raw
0 export STORE imported /imported.raw
0 export STORE disk@1 /first.raw
1 export STORE disk@5 /first.raw
0 clone STORE disk@1 twin
1 clone STORE disk@77 other
0 resize STORE disk --size 2M
1 resize STORE disk --size 1M
0 resize STORE disk --size 1500k --force
0 resize STORE --size 80M
0 set STORE db --compress zstd:3 --min-saving 20 --commit-every 1w --keep last=9,daily=2
0 commit STORE db
0 diff STORE disk@1 disk@5
0 list STORE
0 stat STORE
0 stat STORE db
0 stat STORE twin
0 stat STORE disk@first
1 stat STORE disk@77
0 send STORE db /backup
0 send /backup db /second-backup
0 abort STORE db
0 rollback STORE db --to first
0 commit STORE db
0 drop STORE db@5
1 drop STORE db@hce
0 slip STORE db --epoch 6
0 remove STORE log
0 commit STORE twin
1 remove STORE twin
0 remove STORE twin --force
0 check STORE
0 scrub STORE
0 list STORE
)";
constexpr const char* kGroupCommands = R"(0 group commit MEMBER --label all --timeout 1m
0 group status MEMBER --timeout 1m
0 group recover MEMBER --timeout 1m
)";
constexpr const char* kMirrorCommands = R"(0 mirror attach STORE /mirror
0 scrub STORE
0 mirror detach STORE /mirror
)";
constexpr const char* kMirrorCommandsOverTls = "1 mirror attach STORE /mirror\n";

enum class Route : std::uint8_t { no_server, path, uri, tls_key, tls_certificate };

/// A store, and one client's way to it.
class Deployment {
 public:
  Deployment(std::string client, const std::string& server, Route route)
      : client_(std::move(client)), route_(route), site_("64M", server) {
    write_file(file("one.raw"), compressible(kMiB, 1));
    write_file(file("two.raw"),
               noise(64 * kKiB, 2) + zeroes(64 * kKiB) + compressible(64 * kKiB, 3));
    for (const char* name : {"backup", "second-backup"}) {
      must_run({client_, "format", file(name), "--size", "32M"});
    }
    if (route == Route::tls_key) {
      write_file(file("keys.psk"), "alice:00112233445566778899aabbccddeeff\n");
      serve_tls("--tls-psk", file("keys.psk"), "tls-psk-file=" + file("keys.psk"));
    } else if (route == Route::tls_certificate) {
      const Authority authority(file("pki"));
      serve_tls("--tls-certificates", authority.folder(),
                "tls-certificates=" + authority.add_client("alice"));
    } else if (route != Route::no_server) {
      site_.serve();
    }
  }

  [[nodiscard]] const Site& site() const { return site_; }
  [[nodiscard]] std::string file(const std::string& name) const { return site_.scratch.path(name); }

  [[nodiscard]] Arguments command(const std::string& line) const {
    std::istringstream words(line);
    Arguments arguments{client_};
    for (std::string word; words >> word;) arguments.push_back(expand(word));
    return arguments + Arguments{"--json"};
  }

  /// Leaves out the name of the folder, which differs between deployments.
  [[nodiscard]] nlohmann::json parse(std::string text) const {
    const std::string& folder = site_.scratch.path();
    while (text.find(folder) != std::string::npos) text.erase(text.find(folder), folder.size());
    return nlohmann::json::parse(text);
  }

 private:
  void serve_tls(const std::string& flag, const std::string& value, std::string query) {
    site_.serve({"--listen", "127.0.0.1:0", flag, value});
    tls_query_ = std::move(query);
  }

  [[nodiscard]] std::string uri(const std::string& name) const {
    if (tls_query_.empty()) return site_.server->uri(name);
    return fmt::format("nbds://alice@127.0.0.1:{}/{}?{}", site_.port(), name, tls_query_);
  }

  [[nodiscard]] std::string expand(const std::string& word) const {
    if (word == "STORE") return route_ <= Route::path ? site_.path : uri("");
    if (word == "MEMBER") return uri("disk");
    return word.starts_with('/') ? file(word.substr(1)) : word;
  }

  std::string client_;
  Route route_;
  Site site_;
  std::string tls_query_;
};

void expect_same_answer(const Deployment& before, const Deployment& after,
                        const std::string& line) {
  SCOPED_TRACE(line);
  const Outcome was = run(before.command(line.substr(2)));
  const Outcome is = run(after.command(line.substr(2)));
  ASSERT_EQ(was.status, std::stoi(line)) << was;
  ASSERT_EQ(is.status, was.status) << is;
  // Whether the last command's connections still count is a matter of timing.
  expect_fields_kept(before.parse(was.out), after.parse(is.out),
                     {"id", "time", "uri", "connections", "clients"});
}

std::string script_for(Route route) {
  return std::string(kStoreCommands) + (route == Route::no_server ? "" : kGroupCommands) +
         (route >= Route::tls_key ? kMirrorCommandsOverTls : kMirrorCommands);
}

nlohmann::json first_rates(const Deployment& deployment) {
  Process watch(deployment.command("stat STORE --watch"));
  EXPECT_TRUE(eventually([&] { return watch.out().ends_with('\n') || !watch.running(); }));
  watch.signal(SIGINT);
  const Outcome outcome = watch.wait();
  EXPECT_EQ(outcome.status, 0) << outcome;
  return deployment.parse(outcome.out.substr(0, outcome.out.find('\n')));
}

class SameAnswersTest : public ReleaseTest {
 protected:
  void compare(const std::string& client, const std::string& server, Route route) const {
    const Deployment before(released, released, route);
    const Deployment after(client, server, route);
    std::istringstream script(script_for(route));
    for (std::string line; !HasFatalFailure() && std::getline(script, line);) {
      expect_same_answer(before, after, line);
    }
    EXPECT_TRUE(same_bytes(read_file(after.file("first.raw")), read_file(after.file("one.raw"))));
    EXPECT_TRUE(
        same_bytes(read_file(after.file("imported.raw")), read_file(after.file("two.raw"))));
  }

  void compare_activity(const std::string& client, const std::string& server) const {
    const Deployment before(released, released, Route::uri);
    const Deployment after(client, server, Route::uri);
    expect_same_answer(before, after, "0 create STORE disk --size 1M");
    const NbdClient one(before.site().server->uri("disk"));
    const NbdClient other(after.site().server->uri("disk"));
    const nlohmann::json list = before.parse(must_run(before.command("list STORE")));
    ASSERT_EQ(list.at("connections").size(), 1);
    expect_fields_kept(list, after.parse(must_run(after.command("list STORE"))), {"since"});
    expect_fields_kept(first_rates(before), first_rates(after),
                       {"time", "device_bytes_per_second"});
  }

  std::string today = varve_program();
};

TEST_P(SameAnswersTest, TodaysProgramWithoutAServer) { compare(today, today, Route::no_server); }
TEST_P(SameAnswersTest, TodaysProgramWithTodaysServer) { compare(today, today, Route::path); }

TEST_P(SameAnswersTest, ReleasedClientByPath) { compare(released, today, Route::path); }
TEST_P(SameAnswersTest, ReleasedClientByUri) { compare(released, today, Route::uri); }
TEST_P(SameAnswersTest, ReleasedClientWithAKey) { compare(released, today, Route::tls_key); }
TEST_P(SameAnswersTest, ReleasedClientWithACertificate) {
  compare(released, today, Route::tls_certificate);
}
TEST_P(SameAnswersTest, ReleasedClientSeesConnectionsAndRates) {
  compare_activity(released, today);
}

TEST_P(SameAnswersTest, ReleasedServerByPath) { compare(today, released, Route::path); }
TEST_P(SameAnswersTest, ReleasedServerByUri) { compare(today, released, Route::uri); }
TEST_P(SameAnswersTest, ReleasedServerWithAKey) { compare(today, released, Route::tls_key); }
TEST_P(SameAnswersTest, ReleasedServerWithACertificate) {
  compare(today, released, Route::tls_certificate);
}
TEST_P(SameAnswersTest, ReleasedServerShowsConnectionsAndRates) {
  compare_activity(today, released);
}

TEST_P(SameAnswersTest, FormatServeAndVersion) {
  const Deployment before(released, released, Route::no_server);
  const Deployment after(today, today, Route::no_server);
  expect_same_answer(before, after, "0 format /new --size 32M --mirror /half --segment-size 256k");
  expect_same_answer(before, after, "1 format /new --size 32M");
  const auto when_ready = [](const Deployment& deployment) {
    Process server(deployment.command("serve STORE --unix /socket"));
    EXPECT_TRUE(eventually([&] { return server.out().ends_with("}\n") || !server.running(); }));
    return deployment.parse(server.out());
  };
  expect_fields_kept(when_ready(before), when_ready(after));
  expect_fields_kept(before.parse(must_run(before.command("--version"))), varve_json({"--version"}),
                     {"version", "format_version"});
}

FOR_EACH_RELEASE(SameAnswersTest);

}  // namespace
}  // namespace varve::test
