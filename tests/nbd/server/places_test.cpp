// How many commands and requests a server takes at once. It runs in a thread of the test, so that
// the test can hold writes back.
#include <atomic>
#include <future>
#include <list>
#include <thread>

#include "iouring/file_device.h"
#include "nbd/server/server.h"
#include "tests/iouring/ring_fixture.h"
#include "tests/nbd/server/raw_client.h"

namespace varve::test {
namespace {

class PlacesTest : public ::testing::Test {
 protected:
  PlacesTest() { ready_.get_future().wait(); }

  void TearDown() override {
    is_paused = false;
    is_running_ = false;
    thread_.join();
  }

  ScratchDir dir;
  const std::string socket = dir.path("socket");
  const std::string control_socket = dir.path("control");
  /// Writes to the volume `disk` wait while this is true.
  std::atomic<bool> is_paused = true;

 private:
  void serve() {
    const auto ring = must(Ring::create());
    auto device = must(FileDevice::open(*ring, dir.path("store"), {.create = true}));
    must(ring->run(Store::format(*ring, *device, {.size_bytes = 64 * kMiB})));
    const auto store = must(ring->run(Store::open(*ring, std::move(device), {})));
    must(ring->run(store->start()));
    must(ring->run(store->create({.name = "disk", .size_bytes = kMiB})));
    store->rounds("disk").pause(std::chrono::minutes(5));

    ServerOptions options{.handshake_time = std::chrono::minutes(5)};
    options.authorize = [](const PeerCredentials&) { return true; };
    options.control = [](std::string request, Caller) -> Task<std::string> { co_return request; };
    Server server(*ring, *store, options);
    server.listen(must(Listener::open(*ring, must(Address::unix_path(socket)))));
    server.listen(must(Listener::open(*ring, must(Address::unix_path(control_socket)))),
                  Access::controllers);
    ready_.set_value();
    while (is_paused) ring->run(ring->sleep(std::chrono::milliseconds(5)));
    EXPECT_TRUE(store->rounds("disk").resume());
    while (is_running_) ring->run(ring->sleep(std::chrono::milliseconds(5)));
    ring->run(server.stop());
    must(ring->run(store->close()));
  }

  std::atomic<bool> is_running_ = true;
  std::promise<void> ready_;
  std::thread thread_{[this] { serve(); }};
};

TEST_F(PlacesTest, CommandsHave128Places) {
  std::list<RawClient> controllers;
  while (controllers.size() < 128) controllers.emplace_back(control_socket).greet();
  EXPECT_THROW(RawClient(control_socket).greet(), std::runtime_error);
  EXPECT_EQ(RawClient(socket, "disk").error_of({kRead, 0, 512}), 0);

  controllers.front().finish_sending();
  EXPECT_TRUE(controllers.front().is_hung_up_on());
  EXPECT_NO_THROW(RawClient(control_socket).greet());
}

TEST_F(PlacesTest, AConnectionRuns256RequestsAndTheNextWaits) {
  RawClient client(socket, "disk");
  const std::string held = RawRequest{kTrim, 0, 512}.header();
  const RawRequest instant{.command = kCache, .length = 512, .cookie = 1};
  std::string first;
  for (int count = 0; count < 255; ++count) first += held;
  client.send(first + instant.header());
  EXPECT_EQ(client.simple_reply().cookie, instant.cookie);

  client.send(held + instant.header());
  // This gives the server the turns to read those two.
  EXPECT_EQ(RawClient(socket, "disk").error_of({kRead, 0, 512}), 0);
  is_paused = false;
  EXPECT_NE(client.simple_reply().cookie, instant.cookie);
  for (int count = 0; count < 256; ++count) ASSERT_EQ(client.simple_reply().error, 0);
}

}  // namespace
}  // namespace varve::test
