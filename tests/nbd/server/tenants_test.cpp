// Several users and machines on one real server: access rules, reloads, limits and one writer.

#include <csignal>
#include <list>

#include "tests/nbd/server/raw_client.h"
#include "tests/support/authority.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

class TenantsTest : public ::testing::Test {
 protected:
  TenantsTest() {
    for (const char* name : {"alice-1", "bob-1", "golden"}) {
      site.ok("create", {name, "--size", "4M"});
      site.ok("commit", {name});
    }
    write_file(keys, key_of("alice", 'a') + key_of("bob", 'b') + key_of("nobody", 'c'));
    write_file(rules, "alice manage alice-*\nalice read golden\nbob write bob-1\n");
  }

  static std::string key_of(const std::string& user, char digit) {
    return user + ':' + std::string(32, digit) + '\n';
  }
  void serve() { site.serve({"--listen", "127.0.0.1:0", "--tls-psk", keys, "--access", rules}); }
  [[nodiscard]] std::string uri(const std::string& user, const std::string& name = "") const {
    return "nbds://" + user + "@127.0.0.1:" + site.port() + '/' + name + "?tls-psk-file=" + keys;
  }
  /// Returns once the server has logged these words once more.
  void reload(const std::string& words = "reloaded") const {
    const std::size_t before = site.server->log().size();
    ASSERT_EQ(::kill(site.server->pid(), SIGHUP), 0);
    ASSERT_TRUE(
        eventually([&] { return site.server->log().find(words, before) != std::string::npos; }));
  }
  /// From a process of its own.
  [[nodiscard]] Outcome qemu_write(const std::string& name) const {
    return run({"qemu-io", "-f", "raw", "-c", "write 0 512", site.server->uri(name)});
  }

  Site site{"64M"};
  std::string keys = site.scratch.path("keys.psk");
  std::string rules = site.scratch.path("access");
};

TEST_F(TenantsTest, EveryWayToAnExportNeedsItsRight) {
  serve();
  NbdClient(uri("alice", "alice-1")).write(0, "mine");
  for (const char* name : {"golden", "golden+7", "+writer/id/golden"}) {
    EXPECT_EQ(NbdClient(uri("alice", name)).try_write(0, "x"), EPERM) << name;
  }
  for (const char* name : {"", "bob-1", "bob-1@1", "bob-1+9", "+chunks/bob-1", "+watch/bob-1",
                           "+writer/id/bob-1", "+read-only/bob-1", "+2/", "+watch/+2/alice-2"}) {
    EXPECT_THROW(NbdClient{uri("alice", name)}, std::runtime_error) << name;
  }
  EXPECT_EQ(run({"nbdinfo", "--map=qemu:dirty-bitmap:1", uri("alice", "bob-1")}).status, 1);
  const std::string listed = must_run({"nbdinfo", "--list", uri("alice")});
  EXPECT_NE(listed.find("golden@1"), std::string::npos);
  EXPECT_EQ(listed.find("bob"), std::string::npos);
  EXPECT_TRUE(is_refusal(run_varve({"list", uri("nobody")}), "access rules"));
  EXPECT_EQ(site.ok("list").at("volumes").size(), 3);
}

TEST_F(TenantsTest, AUserDoesAllThatHerRightsAllowWithTheProgram) {
  serve();
  const std::string hers = uri("alice");
  const Site backup("64M");
  write_file(site.scratch.path("image"), noise(kMiB, 1));
  varve_ok({"import", hers, "alice-2", site.scratch.path("image")});
  varve_ok({"clone", hers, "golden@1", "alice-3"});
  for (const char* name : {"alice-2", "alice-3"}) varve_ok({"commit", hers, name});
  EXPECT_EQ(varve_json({"send", hers, "--all", backup.path}).at("snapshots"), 4);
  varve_ok({"remove", hers, "alice-2", "--force"});
  varve_ok({"send", backup.path, "alice-2", hers});
  EXPECT_TRUE(same_bytes(varve_ok({"export", hers, "alice-2", "-"}), noise(kMiB, 1)));
  varve_ok({"group", "commit", uri("alice", "alice-1"), uri("alice", "alice-2")});
  EXPECT_EQ(site.ok("history").at("entries").back().at("user"), "alice");

  EXPECT_EQ(run_varve({"import", hers, "golden", site.scratch.path("image"), "--force"}).status, 1);
  EXPECT_TRUE(is_refusal(run_varve({"export", hers, "bob-1", "-"}), "client"));
  EXPECT_TRUE(is_refusal(run_varve({"commit", uri("bob"), "bob-1"}), "'manage'"));
  EXPECT_TRUE(same_bytes(site.read("golden"), zeroes(4 * kMiB)));
}

TEST_F(TenantsTest, AReloadDisconnectsExactlyThoseWhoLostTheirRight) {
  serve();
  NbdClient hers(uri("alice", "alice-1"));
  NbdClient reader(uri("alice", "golden"));
  NbdClient his(uri("bob", "bob-1"));
  write_file(rules, "alice manage alice-*\nbob wrte bob-1\n");
  reload("line 2");
  EXPECT_EQ(reader.try_read(0, 1) + his.try_write(0, "x"), 0);

  write_file(rules, "alice write alice-*\nbob read bob-1\n");
  reload();
  EXPECT_NE(reader.try_read(0, 1), 0);
  EXPECT_NE(his.try_write(0, "x"), 0);
  EXPECT_EQ(hers.try_write(0, "x"), 0);
  site.ok("rename", {"alice-1", "retired"});
  EXPECT_NE(hers.try_read(0, 1), 0);

  NbdClient old_key(uri("bob", "bob-1"));
  write_file(keys, key_of("bob", 'd'));
  reload();
  EXPECT_NE(old_key.try_read(0, 1), 0);
  EXPECT_EQ(NbdClient(uri("bob", "bob-1")).try_read(0, 1), 0);
}

TEST_F(TenantsTest, ACertificateIsKnownByItsNameUntilItIsRevoked) {
  const Authority authority(site.scratch.path("pki"));
  const std::string alice = authority.add_client("alice");
  const std::string bob = authority.add_client("bob");
  site.serve(
      {"--listen", "127.0.0.1:0", "--tls-certificates", authority.folder(), "--access", rules});
  const auto by = [&](const std::string& folder, const std::string& name) {
    return "nbds://127.0.0.1:" + site.port() + '/' + name + "?tls-certificates=" + folder;
  };
  NbdClient hers(by(alice, "alice-1"));
  NbdClient his(by(bob, "bob-1"));
  EXPECT_THROW(NbdClient{by(bob, "alice-1")}, std::runtime_error);
  authority.revoke(alice);
  reload();
  EXPECT_NE(hers.try_read(0, 1), 0);
  EXPECT_EQ(his.try_read(0, 1), 0);
}

TEST_F(TenantsTest, AFaultyFileStopsAStartAndPlainTcpHasNoRights) {
  site.serve({"--listen", "127.0.0.1:0", "--access", rules});
  EXPECT_THROW(NbdClient{"nbd://127.0.0.1:" + site.port() + "/golden"}, std::runtime_error);
  site.server.reset();
  write_file(rules, "\nalice\n");
  EXPECT_TRUE(is_refusal(
      site.attempt("serve", {"--unix", site.scratch.path("s"), "--access", rules}), "line 2"));
}

TEST_F(TenantsTest, ASecondWriterIsToldWhoHasTheVolume) {
  site.ok("set", {"golden", "--exclusive", "on"});
  site.serve();
  const std::string holder = "process " + std::to_string(::getpid());
  {
    NbdClient one(site.server->uri("golden"));
    NbdClient two(site.server->uri("golden"));
    const Outcome refused = qemu_write("golden");
    EXPECT_NE(refused.err.find(holder), std::string::npos) << refused;
    EXPECT_NE(varve_ok({"list", site.path}).find("held by " + holder), std::string::npos);
    two.write(0, "mine");
    EXPECT_TRUE(varve_ok({"export", site.path, "golden", "-"}).starts_with("mine"));
    EXPECT_EQ(NbdClient(site.server->uri("+read-only/golden")).read(0, 4), "mine");
    must_run({"qemu-img", "info", site.server->uri("+read-only/golden")});
    must_run({"nbdinfo", "--list", "--no-content", site.server->uri()});
  }
  EXPECT_EQ(qemu_write("golden").status, 0);
}

TEST_F(TenantsTest, AWriterIdEndsOnlyTheConnectionsOfItsOwnUser) {
  write_file(rules, "alice write golden\nbob write golden\n");
  serve();
  NbdClient hers(uri("alice", "+writer/id/golden"));
  NbdClient his(uri("bob", "+writer/id/golden"));
  EXPECT_EQ(hers.try_write(0, "x"), 0);
  NbdClient(uri("bob", "+writer/id/golden")).write(0, "y");
  EXPECT_NE(his.try_write(0, "x"), 0);
}

TEST_F(TenantsTest, AReadersHoldCannotMoveThatOfAnother) {
  site.ok("commit", {"golden"});
  const Site backup("64M");
  site.ok("send", {"golden", backup.path});
  site.ok("commit", {"golden"});
  serve();
  varve_ok({"send", uri("alice"), "golden", backup.path});
  site.ok("commit", {"golden"});
  site.ok("set", {"golden", "--keep", "last=1"});
  site.ok("commit", {"golden"});
  for (const char* held : {"golden@2", "golden@3"}) EXPECT_EQ(site.read(held).size(), 4 * kMiB);
}

TEST_F(TenantsTest, AnEvictedWritersRequestsNeverLandAndItsReconnectIsRefused) {
  site.ok("set", {"golden", "--exclusive", "on"});
  site.serve();
  RawClient holder(site.server->socket(), "+writer/old/golden");
  holder.send(RawRequest{kWrite, 0, 512}.header() + "half");
  EXPECT_EQ(qemu_write("+writer/new/golden").status, 1);
  EXPECT_NE(site.ok("evict", {"golden"}).at("evicted").get<std::string>().find("'old'"),
            std::string::npos);
  holder.offer(std::string(508, 'x'));
  EXPECT_TRUE(holder.is_hung_up_on());
  EXPECT_TRUE(same_bytes(site.read("+read-only/golden"), zeroes(4 * kMiB)));
  site.serve();
  EXPECT_NE(qemu_write("+writer/old/golden").err.find("evicted"), std::string::npos);
  EXPECT_EQ(qemu_write("+writer/new/golden").status, 0);
  site.ok("evict", {"golden", "--readmit"});
  EXPECT_EQ(qemu_write("+writer/old/golden").status, 0);
}

TEST_F(TenantsTest, ThrottledRequestsHoldNoMemoryAndGoOnWhenTheLimitIsLifted) {
  site.ok("resize", {"golden", "--size", "32M"});
  site.ok("resize", {"bob-1", "--size", "32M"});
  site.ok("commit", {"golden"});
  site.ok("set", {"golden", "--limit-bandwidth", "4k"});
  site.serve();
  std::list<RawClient> held;
  for (int i = 0; i < 20; ++i) {
    held.emplace_back(site.server->socket(), i % 2 == 0 ? "golden" : "golden@2")
        .send(RawRequest{kRead, 0, 32 * kMiB}.header());
  }
  EXPECT_EQ(RawClient(site.server->socket(), "bob-1").read(0, 32 * kMiB).size(), 32 * kMiB);
  EXPECT_EQ(site.ok("stat", {"golden"}).at("volumes").at(0).at("clients"), 20);
  held.erase(std::next(held.begin()), held.end());
  site.ok("set", {"golden", "--limit-bandwidth", "off"});
  EXPECT_EQ(held.front().simple_reply().error, 0);
  EXPECT_EQ(site.server->log().find("stalled"), std::string::npos);
}

TEST_F(TenantsTest, EachSettingIsShownAndAQuotaGivesEnospc) {
  const nlohmann::json made =
      site.ok("clone", {"golden@1", "all", "--reserve", "full", "--quota", "5M", "--limit-iops",
                        "9000", "--limit-bandwidth", "1G", "--exclusive", "on"});
  for (const auto& [field, value] : {std::pair{"reserve_bytes", 4 * kMiB},
                                     {"quota_bytes", 5 * kMiB},
                                     {"limit_iops", 9000},
                                     {"limit_bytes_per_second", kGiB}}) {
    EXPECT_EQ(made.at(field), value) << field;
  }
  EXPECT_EQ(made.at("exclusive"), true);
  EXPECT_EQ(site.ok("stat").at("reserved_bytes"), 6 * kMiB);
  site.serve();
  NbdClient client(site.server->uri("all"));
  client.write(0, noise(4 * kMiB, 1));
  site.ok("commit", {"all"});
  EXPECT_EQ(client.try_write(0, noise(2 * kMiB, 2)), ENOSPC);
  EXPECT_NE(varve_ok({"stat", site.path, "all"}).find("quota 5 MiB, 80% used"), std::string::npos);
  site.ok("set", {"all", "--quota", "off", "--reserve", "off", "--exclusive", "off"});
  EXPECT_EQ(site.ok("stat", {"all"}).at("volumes").at(0).at("exclusive"), false);
  EXPECT_EQ(client.try_write(0, noise(2 * kMiB, 2)), 0);
}

}  // namespace
}  // namespace varve::test
