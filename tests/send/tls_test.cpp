// TLS as real clients and the varve commands see it, on loopback.

#include <arpa/inet.h>
#include <fmt/core.h>
#include <sys/socket.h>

#include "tests/support/authority.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

using namespace std::string_literals;

constexpr const char* kAliceKey = "00112233445566778899aabbccddeeff";

class TlsTest : public ::testing::Test {
 protected:
  TlsTest() {
    site.ok("create", {"disk", "--size", "4M"});
    write_file(keys, "alice:"s + kAliceKey + "\n");
  }

  void serve(const std::string& option, const std::string& value) {
    site.serve({"--listen", "127.0.0.1:0", option, value});
  }
  [[nodiscard]] std::string by_key(const std::string& name,
                                   const std::string& user = "alice@") const {
    return "nbds://" + user + "127.0.0.1:" + site.port() + "/" + name + "?tls-psk-file=" + keys;
  }
  [[nodiscard]] std::string by_certificate(const std::string& name,
                                           const std::string& folder) const {
    return "nbds://127.0.0.1:" + site.port() + "/" + name + "?tls-certificates=" + folder;
  }

  /// Writes with libnbd's nbdcopy, and reads back with qemu, whose credentials are `object`.
  void expect_round_trip(const std::string& uri, const std::string& object) const {
    const std::string in = site.scratch.path("in");
    const std::string out = site.scratch.path("out");
    write_file(in, noise(4 * kMiB, 1));
    must_run({"nbdcopy", in, uri});
    must_run({"qemu-img", "convert", "--object", object + ",id=tls,endpoint=client", "--image-opts",
              "driver=nbd,export=disk,tls-creds=tls,host=127.0.0.1,port=" + site.port(), out});
    EXPECT_TRUE(same_bytes(read_file(out), read_file(in)));
  }

  /// Sends the client's flags and `options` at once, and returns all that follows the greeting.
  [[nodiscard]] std::string converse(const std::string& options) const {
    const Descriptor client(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket");
    sockaddr_in address{AF_INET,
                        htons(static_cast<std::uint16_t>(std::stoi(site.port()))),
                        {htonl(INADDR_LOOPBACK)}};
    checked(::connect(client.get(), reinterpret_cast<sockaddr*>(&address), sizeof address),
            "connect");
    const std::string all = "\0\0\0\3"s + options;
    checked(::write(client.get(), all.data(), all.size()), "write");
    std::string heard;
    for (char letter = 0; ::read(client.get(), &letter, 1) == 1;) heard += letter;
    return heard.substr(18);
  }
  static std::string option(char number) { return "IHAVEOPT\0\0\0"s + number + "\0\0\0\0"s; }

  Site site;
  std::string keys = site.scratch.path("keys.psk");
};

TEST_F(TlsTest, KeysWorkWithLibnbdAndQemu) {
  serve("--tls-psk", keys);
  expect_round_trip(by_key("disk"), "tls-creds-psk,username=alice,dir=" + site.scratch.path());
}

TEST_F(TlsTest, CertificatesWorkWithLibnbdQemuNbdClientAndCommands) {
  const Authority authority(site.scratch.path("pki"));
  const std::string client = authority.add_client("client");
  serve("--tls-certificates", authority.folder());
  expect_round_trip(by_certificate("disk", client), "tls-creds-x509,dir=" + client);
  const std::string listed =
      must_run({"/usr/sbin/nbd-client", "-l", "127.0.0.1", site.port(), "-cacertfile",
                client + "/ca-cert.pem", "-certfile", client + "/client-cert.pem", "-keyfile",
                client + "/client-key.pem"});
  EXPECT_NE(listed.find("disk"), std::string::npos) << listed;
  EXPECT_EQ(varve_json({"commit", by_certificate("", client), "disk"}).at("epoch"), 1);
}

TEST_F(TlsTest, OnlyAValidClientCertificateOfTheAuthorityGetsIn) {
  const Authority authority(site.scratch.path("pki"));
  const Authority other(site.scratch.path("other"));
  const std::string good = authority.add_client("good");
  const std::string revoked = authority.add_client("revoked");
  const std::string foreign = other.add_client("foreign");
  write_file(foreign + "/ca-cert.pem", read_file(good + "/ca-cert.pem"));
  const std::string none = authority.add_client("none");
  must_run({"rm", none + "/client-cert.pem", none + "/client-key.pem"});
  authority.revoke(revoked);
  serve("--tls-certificates", authority.folder());

  for (const std::string& client :
       {revoked, foreign, none, authority.add_client("a-server", "tls_www_server"),
        authority.add_client(
            "old",
            "activation_date = \"2001-01-01 00:00:00\"\nexpiration_date = \"2002-01-01 00:00:00\""),
        other.add_client("distrustful")}) {
    EXPECT_TRUE(is_refusal(run_varve({"list", by_certificate("", client)}), "certificate"))
        << client;
    EXPECT_NE(run({"nbdinfo", "--size", by_certificate("disk", client)}).status, 0) << client;
  }
  varve_ok({"list", by_certificate("", good)});

  site.server.reset();
  write_file(authority.folder() + "/ca-crl.pem", "torn");
  const Arguments again{"--unix", site.scratch.path("socket"), "--tls-certificates"};
  EXPECT_TRUE(
      is_refusal(site.attempt("serve", again + Arguments{authority.folder()}), "ca-crl.pem"));
  EXPECT_TRUE(is_refusal(site.attempt("serve", again + Arguments{good}), "server-cert.pem"));
}

TEST_F(TlsTest, WrongOrMissingKeysAreRefused) {
  serve("--tls-psk", keys);
  const std::string host = "127.0.0.1:" + site.port();
  EXPECT_TRUE(is_refusal(run_varve({"list", "nbd://" + host}), "nbds://"));
  EXPECT_TRUE(is_refusal(run_varve({"list", "nbds://" + host}), "tls-psk-file"));
  EXPECT_TRUE(is_refusal(run_varve({"list", by_key("", "bob@")}), "no key for 'bob'"));
  EXPECT_NE(run({"nbdinfo", "--size", "nbd://" + host + "/disk"}).status, 0);
  write_file(keys, "alice:" + std::string(32, 'f') + "\nbob:" + kAliceKey + "\n");
  EXPECT_TRUE(is_refusal(run_varve({"list", by_key("")}), "key"));
  EXPECT_TRUE(is_refusal(run_varve({"list", by_key("", "bob@")}), "key"));
  EXPECT_TRUE(is_refusal(run_varve({"list", by_key("", "")}), "several users"));
}

TEST_F(TlsTest, PlainTcpGetsNothingButTheDemandForTls) {
  serve("--tls-psk", keys);
  for (const char number : {'\3', '\6', '\7', '\10', '\12', '\77'}) {
    const std::string heard = converse(option(number) + option(2));
    EXPECT_EQ(heard.substr(12, 4), "\x80\0\0\5"s) << int{number};
    EXPECT_EQ(heard.find("disk"), std::string::npos);
  }
  EXPECT_EQ(converse(option(1)), "");
  EXPECT_EQ(converse(option(5) + option(3)), "");
}

TEST_F(TlsTest, AUnixSocketOffersTlsButDoesNotRequireIt) {
  serve("--tls-psk", keys);
  site.write("disk", 0, "plain");
  const std::string secure =
      "nbds+unix:///?tls-psk-file=" + keys + "&socket=" + site.server->socket();
  EXPECT_EQ(varve_json({"commit", secure, "disk"}).at("epoch"), 1);
  const std::string mirror = site.scratch.path("mirror");
  for (const std::string& uri : {secure, by_key("")}) {
    EXPECT_TRUE(is_refusal(run_varve({"mirror", "attach", uri, mirror}), "new path"));
  }
  EXPECT_FALSE(file_exists(mirror));
}

TEST_F(TlsTest, AnAddressBeyondLoopbackNeedsTlsOrInsecure) {
  // The store is missing, so nothing ever listens.
  const Arguments serve{"serve", site.scratch.path("missing"), "--listen", "0.0.0.0:0"};
  EXPECT_EQ(run_varve(serve).status, 2);
  EXPECT_TRUE(is_refusal(run_varve(serve + Arguments{"--tls-psk", keys}), "varve format"));
}

TEST_F(TlsTest, KeyFilesWorkHoweverAnEditorSavedThem) {
  const std::string line = "alice:"s + kAliceKey;
  std::string wide = "\xFF\xFE";
  for (const char letter : line + "\r\n") wide += {letter, '\0'};
  const std::string saved = site.scratch.path("as saved.psk");
  for (const std::string& text :
       {"\xEF\xBB\xBF" + line + "\r\n", "\n\r\n# ours\n alice : "s + kAliceKey + "\t\r\r", wide}) {
    write_file(saved, text);
    serve("--tls-psk", saved);
    must_run({"nbdinfo", "--size", by_key("disk")});
    varve_ok({"list", "nbds://127.0.0.1:" + site.port() +
                          "?tls-psk-file=" + site.scratch.path("as%20saved.psk")});
  }
}

TEST_F(TlsTest, ABadKeyFileIsRefusedByLineWithoutShowingTheKey) {
  const std::string key = kAliceKey;
  for (const std::string& line : {key, "bob:" + key + "0", "bob:" + key + "xy", ":" + key,
                                  key + ":bob", "bob:0011"s, "alice:" + key + "00"}) {
    write_file(keys, fmt::format("alice:{}\r\n\r\n{}", key, line));
    const Outcome outcome =
        site.attempt("serve", {"--unix", site.scratch.path("socket"), "--tls-psk", keys});
    EXPECT_TRUE(is_refusal(outcome, "line 3 "));
    EXPECT_EQ(outcome.err.find("0011"), std::string::npos) << outcome;
  }
}

TEST_F(TlsTest, SendWorksBetweenTwoRemoteStores) {
  serve("--tls-psk", keys);
  Site copy;
  copy.serve({"--listen", "127.0.0.1:0", "--tls-psk", keys});
  const std::string address = "127.0.0.1:" + copy.port();
  for (const std::uint64_t seed : {1U, 2U}) {
    site.write("disk", seed * 1000, compressible(3 * kMiB, seed));
    site.ok("commit", {"disk"});
    varve_ok({"send", by_key(""), "disk", "nbds://" + address + "?tls-psk-file=" + keys});
  }
  expect_replica(site, copy, "disk");
  EXPECT_EQ(copy.server->log().find("warning"), std::string::npos);

  copy.serve({"--listen", "127.0.0.1:0"});
  EXPECT_TRUE(
      is_refusal(site.attempt("send", {"disk", "nbd://127.0.0.1:" + copy.port()}), "plain TCP"));
}

}  // namespace
}  // namespace varve::test
