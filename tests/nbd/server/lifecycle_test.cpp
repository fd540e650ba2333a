#include <netinet/in.h>
#include <sys/socket.h>

#include <algorithm>
#include <csignal>

#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

class LifecycleTest : public ServedDisk {
 protected:
  /// Serves another store, and must fail with one line that has these words.
  void expect_serve_to_refuse(const Arguments& address, const std::string& words) {
    const std::string other = dir.path("other");
    varve_ok({"format", other, "--size", "64M", "--force"});
    const Outcome outcome = run_varve(Arguments{"serve", other} + address);
    EXPECT_NE(outcome.status, 0);
    EXPECT_NE(outcome.err.find(words), std::string::npos) << outcome;
    EXPECT_EQ(std::ranges::count(outcome.err, '\n'), 1) << outcome;
  }
};

/// Keeps a loopback port from other tests, while a server may still bind it.
class HeldPort {
 public:
  explicit HeldPort(int family)
      : socket_(::socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket") {
    const int yes = 1;
    setsockopt(socket_.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof(yes));
    sockaddr_in four{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    sockaddr_in6 six{.sin6_family = AF_INET6, .sin6_addr = in6addr_loopback};
    const bool is_four = family == AF_INET;
    auto* bound = is_four ? reinterpret_cast<sockaddr*>(&four) : reinterpret_cast<sockaddr*>(&six);
    socklen_t size = is_four ? sizeof(four) : sizeof(six);
    checked(bind(socket_.get(), bound, size), "bind");
    checked(getsockname(socket_.get(), bound, &size), "getsockname");
    address_ = is_four ? "127.0.0.1:" + std::to_string(ntohs(four.sin_port))
                       : "[::1]:" + std::to_string(ntohs(six.sin6_port));
  }

  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  Descriptor socket_;
  std::string address_;
};

TEST_F(LifecycleTest, SigtermAnswersWhatHasArrivedAndKeepsUnflushedWrites) {
  RawClient client(socket, "disk");
  const std::string data = noise(100 * 512, 1);
  std::string requests;
  for (std::uint64_t at = 0; at < data.size(); at += 512) {
    requests += RawRequest{kWrite, at, 512}.header() + data.substr(at, 512);
  }
  client.send(requests);
  EXPECT_EQ(server.stop().status, 0);
  for (int reply = 0; reply < 100; ++reply) EXPECT_EQ(client.simple_reply().error, 0);
  EXPECT_TRUE(client.is_hung_up_on());
  EXPECT_FALSE(file_exists(socket));

  server.start();
  EXPECT_TRUE(same_bytes(RawClient(socket, "disk").read(0, data.size()), data));
}

TEST_F(LifecycleTest, SigtermLetsAHalfSentWriteFinish) {
  RawClient client(socket, "disk");
  const std::string half(kMiB, 'x');
  client.send(RawRequest{kWrite, 0, 2 * kMiB}.header() + half);
  ASSERT_EQ(kill(server.pid(), SIGTERM), 0);
  EXPECT_TRUE(eventually([this] { return !file_exists(socket); }));
  client.send(half);
  EXPECT_EQ(client.simple_reply().error, 0);
  EXPECT_EQ(server.stop().status, 0);
}

TEST_F(LifecycleTest, StalledClientsCannotKeepTheServerFromStopping) {
  const RawClient silent(socket);
  const RawClient idle(socket, "disk");
  RawClient reader(socket, "disk");
  reader.send(RawRequest{kRead, 0, 32 * kMiB}.header());
  RawClient writer(socket, "disk");
  writer.send(RawRequest{kWrite, 0, 32 * kMiB}.header() + "x");
  EXPECT_EQ(server.stop().status, 0);
}

TEST_F(LifecycleTest, LogIsQuietWhileAllIsWell) {
  commit();
  const std::string before = server.log();
  NbdClient(server.uri("disk")).write(0, "data", LIBNBD_CMD_FLAG_FUA);
  RawClient(socket).greet();
  EXPECT_EQ(RawClient(socket, "disk@1").error_of({kWrite, 0, 1}), EPERM);
  EXPECT_EQ(server.log(), before);
}

TEST_F(LifecycleTest, RestartsAtOnceOverALeftoverSocket) {
  for (int turn = 0; turn < 5; ++turn) {
    const RawClient client(socket, "disk");
    server.kill();
    EXPECT_TRUE(file_exists(socket));
    server.start();
  }
}

TEST_F(LifecycleTest, NeverTakesALiveSocketOrAnotherFile) {
  expect_serve_to_refuse({"--unix", socket}, "another server");
  EXPECT_EQ(RawClient(socket, "disk").error_of({kRead, kGiB, 1}), 0);
  write_file(dir.path("notes"), "precious");
  expect_serve_to_refuse({"--unix", dir.path("notes")}, "not a socket");
  EXPECT_EQ(read_file(dir.path("notes")), "precious");
  expect_serve_to_refuse({"--unix", dir.path(std::string(120, 's'))}, "too long");
}

TEST_F(LifecycleTest, AddressBeyondLoopbackIsRefused) {
  expect_serve_to_refuse({"--listen", "0.0.0.0:0"}, "--insecure");
  expect_serve_to_refuse({"--listen", "[::]:0"}, "--insecure");
}

TEST_F(LifecycleTest, TcpServesVolumesButNoControlAndRestartsOnItsPort) {
  server.stop();
  for (const int family : {AF_INET, AF_INET6}) {
    const HeldPort port(family);
    const std::string uri = "nbd://" + port.address();
    ServerProcess tcp(store, socket, {"--listen", port.address()});
    const std::string data = noise(8 * kMiB, 1);
    NbdClient client(uri + "/disk");
    client.write(1, data, LIBNBD_CMD_FLAG_FUA);
    EXPECT_THROW(NbdClient(uri + "/%2Bcontrol"), std::runtime_error);
    tcp.kill();
    tcp.start();
    EXPECT_TRUE(same_bytes(NbdClient(uri).read(1, data.size()), data));
  }
}

}  // namespace
}  // namespace varve::test
