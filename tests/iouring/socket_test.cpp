#include <sys/socket.h>
#include <unistd.h>

#include <array>

#include "iouring/listener.h"
#include "tests/iouring/ring_fixture.h"
#include "tests/support/descriptor.h"

namespace varve::test {
namespace {

Address resolved(std::string_view text) { return must(Address::resolve(text, 10809)).at(0); }

class SocketTest : public RingFixture {
 protected:
  void connect_through(const Address& address) {
    listener = must(Listener::open(*ring, address));
    client.emplace(socket(address.family(), SOCK_STREAM, 0), "socket");
    soon([this] {
      checked(connect(client->get(), listener->address().data(), listener->address().size()),
              "connect");
    });
    stream = must(ring->run(listener->accept()));
  }

  void soon(std::function<void()> action) {
    ring->start_timer(ring->now() + std::chrono::milliseconds(5), std::move(action));
  }

  Result<std::size_t> receive() { return ring->run(stream->receive(first, second)); }

  Result<std::size_t> send(std::string head, std::string tail) {
    std::array<iovec, 2> parts{{{head.data(), head.size()}, {tail.data(), tail.size()}}};
    return ring->run(stream->send(parts));
  }

  void expect_bytes_to_pass_both_ways() {
    EXPECT_FALSE(stream->has_input());
    ASSERT_EQ(::write(client->get(), "abcdef", 6), 6);
    EXPECT_EQ(must(receive()), 6U);
    EXPECT_EQ(first[3], std::byte{'d'});
    EXPECT_EQ(second[1], std::byte{'f'});

    EXPECT_EQ(must(send("gh", "ijk")), 5U);
    std::string answer(5, '\0');
    ASSERT_EQ(recv(client->get(), answer.data(), answer.size(), MSG_WAITALL), 5);
    EXPECT_EQ(answer, "ghijk");
  }

  const std::string path = dir.path("socket");
  const Address unix_address = must(Address::unix_path(path));
  std::unique_ptr<Listener> listener;
  std::optional<Descriptor> client;
  std::unique_ptr<ByteStream> stream;
  std::array<std::byte, 4> first{};
  std::array<std::byte, 4> second{};
};

TEST(AddressTest, TakesTheUsualForms) {
  EXPECT_EQ(resolved("127.0.0.1:99").to_string(), "127.0.0.1:99");
  EXPECT_EQ(resolved("127.0.0.1").to_string(), "127.0.0.1:10809");
  EXPECT_EQ(resolved("[::1]:65535").to_string(), "[::1]:65535");
  EXPECT_EQ(resolved("[::1]").to_string(), "[::1]:10809");
  EXPECT_EQ(must(Address::unix_abstract("name")).to_string(), "@name");
}

TEST(AddressTest, RefusesWhatIsNoAddress) {
  for (const char* text : {"", "10809", "127.0.0.1:", "127.0.0.1:65536", "127.0.0.1:-1",
                           "127.0.0.1:1x", "::1", "[::1", "[::1]99", "[]:1"}) {
    EXPECT_TRUE(fails_with(Address::resolve(text, 1), Errc::invalid, "HOST:PORT")) << text;
  }
  EXPECT_TRUE(Address::unix_path(std::string(107, 'x')));
  EXPECT_TRUE(fails_with(Address::unix_path(std::string(108, 'x')), Errc::invalid, "shorter"));
}

TEST(AddressTest, KnowsWhatIsLoopback) {
  for (const char* text : {"127.0.0.1", "127.9.9.9", "[::1]", "[::ffff:127.0.0.1]"}) {
    EXPECT_TRUE(resolved(text).is_loopback()) << text;
  }
  for (const char* text : {":1", "0.0.0.0", "192.0.2.1", "[::]", "[::ffff:192.0.2.1]"}) {
    EXPECT_FALSE(resolved(text).is_loopback()) << text;
  }
}

TEST_F(SocketTest, UnixPeerHasCredentials) {
  connect_through(unix_address);
  const PeerCredentials peer = stream->peer().credentials.value_or(PeerCredentials{});
  EXPECT_EQ(peer.pid, getpid());
  EXPECT_EQ(peer.uid, geteuid());
  EXPECT_EQ(peer.groups.size(), static_cast<std::size_t>(getgroups(0, nullptr)));
  expect_bytes_to_pass_both_ways();
}

TEST_F(SocketTest, AbstractSocketWorks) {
  connect_through(must(Address::unix_abstract(path)));
  EXPECT_FALSE(file_exists(path));
  expect_bytes_to_pass_both_ways();
}

TEST_F(SocketTest, TcpPeerHasNoCredentials) {
  for (const char* address : {"127.0.0.1:0", "[::1]:0"}) {
    connect_through(resolved(address));
    EXPECT_FALSE(stream->peer().credentials);
    expect_bytes_to_pass_both_ways();
    EXPECT_TRUE(fails_with(Listener::open(*ring, listener->address()), Errc::busy));
  }
}

TEST_F(SocketTest, PeerThatLeftGivesAnErrorAndNoSignal) {
  connect_through(unix_address);
  client.reset();
  EXPECT_TRUE(fails_with(receive(), Errc::closed));
  EXPECT_TRUE(fails_with(send("a", "b"), Errc::closed));
}

TEST_F(SocketTest, InterruptedReceiveLosesNothing) {
  connect_through(unix_address);
  soon([this] { stream->interrupt_receive(); });
  EXPECT_EQ(must(receive()), 0U);
  expect_bytes_to_pass_both_ways();
}

TEST_F(SocketTest, DisconnectEndsASendThatIsStuck) {
  connect_through(unix_address);
  soon([this] { stream->disconnect(); });
  Result<std::size_t> sent;
  while (sent) sent = send("", std::string(kMiB, 'x'));
  EXPECT_TRUE(fails_with(sent, Errc::closed));
  EXPECT_TRUE(fails_with(receive(), Errc::closed));
}

TEST_F(SocketTest, ClosingEndsAcceptAndRemovesTheFile) {
  listener = must(Listener::open(*ring, unix_address));
  soon([this] { listener->close(); });
  EXPECT_TRUE(fails_with(ring->run(listener->accept()), Errc::closed));
  EXPECT_FALSE(file_exists(path));
}

TEST_F(SocketTest, OnlyADeadSocketIsReplaced) {
  {
    const Descriptor dead(socket(AF_UNIX, SOCK_STREAM, 0), "socket");
    checked(bind(dead.get(), unix_address.data(), unix_address.size()), "bind");
  }
  connect_through(unix_address);
  EXPECT_TRUE(fails_with(Listener::open(*ring, unix_address), Errc::busy, "another server"));
  EXPECT_TRUE(file_exists(path));

  ASSERT_EQ(unlink(path.c_str()), 0);
  write_file(path, "precious");
  listener.reset();
  EXPECT_TRUE(fails_with(Listener::open(*ring, unix_address), Errc::exists, "not a socket"));
  EXPECT_EQ(read_file(path), "precious");
}

}  // namespace
}  // namespace varve::test
