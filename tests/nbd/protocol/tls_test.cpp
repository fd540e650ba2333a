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
  varve_ok({"list", by_key("") + "&tls-type=psk"});
}

TEST_F(TlsTest, CertificatesWorkWithLibnbdQemuNbdClientAndCommands) {
  const Authority authority(site.scratch.path("pki"));
  const std::string client = authority.add_client("client");
  serve("--tls-certificates", authority.folder());
  expect_round_trip(by_certificate("disk", client), "tls-creds-x509,dir=" + client);
  varve_ok({"list", by_certificate("", client) + "&tls-type=x509"});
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

TEST_F(TlsTest, NoCommandTalksToAServerThatItCannotVerify) {
  const Authority ours(site.scratch.path("pki"));
  const Authority foreign(site.scratch.path("foreign"));
  // The server would let this client in.
  const std::string client = foreign.add_client("client");
  write_file(client + "/ca-cert.pem", read_file(ours.folder() + "/ca-cert.pem"));
  serve("--tls-certificates", foreign.folder());
  Site own;
  own.ok("create", {"disk", "--size", "1M"});
  own.ok("commit", {"disk"});
  const std::string tcp = "nbds://127.0.0.1:" + site.port() + "/?";
  const std::string local = "nbds+unix:///?socket=" + site.server->socket() + "&";
  const std::string certificates = "tls-certificates=" + client;
  for (const std::string& uri : {tcp, tcp + certificates, local + "tls-hostname=localhost",
                                 local + certificates, tcp + "tls-verify-peer=true"}) {
    for (const Arguments& command :
         {Arguments{"export", own.path, "disk", uri}, Arguments{"import", own.path, "new", uri},
          Arguments{"send", own.path, "disk", uri}, Arguments{"group", "status", uri},
          Arguments{"list", uri}}) {
      EXPECT_TRUE(is_refusal(run_varve(command), "issuer is unknown")) << command[0] << " " << uri;
    }
  }
  EXPECT_TRUE(is_refusal(run_varve({"list", local}), "no way to verify"));
  // A key is no cause to accept a certificate instead.
  EXPECT_TRUE(is_refusal(run_varve({"list", by_key("")}), "TLS failed"));
  for (const std::string& uri : {tcp, local}) {
    varve_ok({"list", fmt::format("{}tls-verify-peer=false&tls-certificates={}", uri, client)});
  }
  site.serve({"--listen", "127.0.0.1:0"});
  EXPECT_TRUE(is_refusal(run_varve({"list", by_key("")}), "does not offer TLS"));
}

TEST_F(TlsTest, TheServersCertificateMustBeForAServerOfThatName) {
  const Authority authority(site.scratch.path("pki"));
  const std::string client = authority.add_client("client");
  const auto serve_as = [&](const std::string& name, const std::string& terms) {
    const std::string issued = authority.add_client(name, terms);
    write_file(authority.folder() + "/server-cert.pem", read_file(issued + "/client-cert.pem"));
    write_file(authority.folder() + "/server-key.pem", read_file(issued + "/client-key.pem"));
    serve("--tls-certificates", authority.folder());
  };
  const std::string local =
      "nbds+unix:///?tls-certificates=" + client + "&socket=" + site.scratch.path("socket");

  serve_as("named", "tls_www_server\ndns_name = store.test");
  for (const std::string& uri : {by_certificate("", client), local}) {
    varve_ok({"list", uri + "&tls-hostname=store.test"});
    EXPECT_TRUE(
        is_refusal(run_varve({"list", uri + "&tls-hostname=other.test"}), "does not match"));
  }
  EXPECT_TRUE(is_refusal(run_varve({"list", by_certificate("", client)}), "does not match"));
  varve_ok({"list", local});

  authority.revoke(authority.folder() + "/named");
  write_file(client + "/ca-crl.pem", read_file(authority.folder() + "/ca-crl.pem"));
  EXPECT_TRUE(is_refusal(run_varve({"list", local}), "revoked"));

  serve_as("a-client", "tls_www_client\nip_address = 127.0.0.1");
  EXPECT_TRUE(is_refusal(run_varve({"list", by_certificate("", client)}), "purpose"));
}

TEST_F(TlsTest, AParameterThatMakesNoSenseIsRefusedBeforeConnecting) {
  const std::string place = "+unix:///?socket=" + site.scratch.path("none") + "&";
  const std::vector<std::pair<std::string, std::string>> cases{
      {"tls-certificate=pki", "unknown parameter 'tls-certificate'"},
      {"TLS_certificates=pki", "unknown parameter"},
      {"%74ls-verify=false", "unknown parameter"},
      {"tls-verify-peer=flase", "true or false"},
      {"tls-verify-peer", "needs a value"},
      {"tls-type=anon", "x509 without"},
      {"tls-type=psk", "psk with tls-psk-file"},
      {"tls-type=x509&tls-psk-file=" + keys, "psk with tls-psk-file"},
      {"tls-hostname=", "needs a value"},
      {"tls-hostname=a%00b", "needs a value"},
      {"tls-verify-peer=true;tls-verify-peer=false", "twice"},
      {"tls-certificates=pki&tls-psk-file=" + keys, "give one"},
      {"tls-certificates=" + site.scratch.path(), "ca-cert.pem"}};
  for (const auto& [query, words] : cases) {
    EXPECT_TRUE(is_refusal(run_varve({"list", fmt::format("nbds{}{}", place, query)}), words))
        << query;
  }
  EXPECT_TRUE(
      is_refusal(run_varve({"list", "nbd" + place + "tls-hostname=a"}), "would not use TLS"));
}

TEST_F(TlsTest, AnExpiredRevocationListStaysInForceAndAForeignOneIsRefused) {
  const std::string expired =
      "crl_this_update_date = \"2001-01-01 00:00:00\"\n"
      "crl_next_update_date = \"2002-01-01 12:00:00\"";
  const Authority authority(site.scratch.path("pki"));
  const std::string revoked = authority.add_client("revoked");
  authority.revoke(revoked, expired);
  serve("--tls-certificates", authority.folder());
  EXPECT_NE(site.server->log().find("expired on 2002-01-0"), std::string::npos);
  varve_ok({"list", by_certificate("", authority.add_client("good"))});
  EXPECT_TRUE(is_refusal(run_varve({"list", by_certificate("", revoked)}), "certificate"));

  site.server.reset();
  const Authority namesake(site.scratch.path("other"));
  namesake.revoke(revoked, expired);
  write_file(authority.folder() + "/ca-crl.pem", read_file(namesake.folder() + "/ca-crl.pem"));
  EXPECT_TRUE(is_refusal(site.attempt("serve", {"--unix", site.scratch.path("socket"),
                                                "--tls-certificates", authority.folder()}),
                         "has not signed"));
}

TEST_F(TlsTest, ImagesGoToAndFromOtherServersOverTls) {
  const std::string in = site.scratch.path("in");
  const std::string remote = site.scratch.path("remote");
  const std::string socket = site.scratch.path("nbdkit");
  write_file(in, noise(8 * kMiB, 1));
  write_file(remote, zeroes(8 * kMiB));
  site.ok("import", {"first", in});
  const Process nbdkit(
      {"nbdkit", "-f", "-U", socket, "--tls=require", "--tls-psk", keys, "file", remote});
  const std::string uri = "nbds+unix://alice@/?socket=" + socket + "&tls-psk-file=" + keys;
  ASSERT_TRUE(eventually([&] { return run({"nbdinfo", "--size", uri}).status == 0; }));
  site.ok("export", {"first", uri, "--force"});
  site.ok("import", {"second", uri});
  site.serve();
  EXPECT_TRUE(same_bytes(site.read("second"), read_file(in)));
}

TEST_F(TlsTest, AUserWhomPsktoolWritesInHexadecimalGetsInButADisabledKeyDoesNot) {
  const std::string key = kAliceKey;
  write_file(keys, "#db01:" + key + "\n# 616c:" + key + "\n#2024: new keys\n");
  must_run({"psktool", "-u", "host:1", "-p", keys});
  serve("--tls-psk", keys);
  varve_ok({"list", by_key("", "host%3A1@")});
  varve_ok({"list", by_key("", "")});  // It is the only key.
}

TEST_F(TlsTest, WrongOrMissingKeysAreRefused) {
  serve("--tls-psk", keys);
  const std::string host = "127.0.0.1:" + site.port();
  EXPECT_TRUE(is_refusal(run_varve({"list", "nbd://" + host}), "requires TLS; use an nbds://"));
  const Site own;
  EXPECT_TRUE(
      is_refusal(own.attempt("import", {"new", "nbd://" + host + "/disk"}), "requires TLS"));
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
    EXPECT_TRUE(is_refusal(run_varve({"mirror", "attach", uri, mirror}),
                           "attaches a mirror only for root"));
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
  expect_replicated(site, copy, "disk");
  EXPECT_EQ(copy.server->log().find("warning"), std::string::npos);

  copy.serve({"--listen", "127.0.0.1:0"});
  EXPECT_TRUE(
      is_refusal(site.attempt("send", {"disk", "nbd://127.0.0.1:" + copy.port()}), "plain TCP"));
}

}  // namespace
}  // namespace varve::test
