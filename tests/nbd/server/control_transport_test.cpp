// The server in a thread of the test, with options and a handler that the program does not offer.
#include <pthread.h>

#include <atomic>
#include <csignal>
#include <future>
#include <thread>

#include "iouring/file_device.h"
#include "iouring/stop_signal.h"
#include "nbd/protocol/wire/control.h"
#include "nbd/server/server.h"
#include "tests/iouring/ring_fixture.h"
#include "tests/nbd/server/raw_client.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace varve::test {
namespace {

class ControlTransportTest : public ::testing::Test {
 protected:
  ControlTransportTest() { ready_.get_future().wait(); }

  void TearDown() override {
    begin_to_stop();
    thread_.join();
  }

  void begin_to_stop() { pthread_kill(thread_.native_handle(), SIGINT); }

  static void ask(RawClient& client, const std::string& request) {
    client.send(RawRequest{kWrite, 0, request.size()}.header() + request);
    EXPECT_EQ(client.simple_reply().error, 0);
  }

  /// With "progress " or "reply " before it.
  static std::string next_message(RawClient& client, std::size_t read_bytes = 4096) {
    std::string text;
    while (true) {
      const std::string bytes = client.read(0, read_bytes);
      const std::optional<wire::ControlFrame> frame =
          wire::parse_control_frame(wire::bytes_of(bytes));
      if (!frame) return "no frame";
      text += frame->text;
      if (!frame->is_last_piece) continue;
      return (frame->kind == wire::ControlFrame::Kind::reply ? "reply " : "progress ") + text;
    }
  }

  ScratchDir dir;
  const std::string socket = dir.path("socket");
  const std::string control_socket = dir.path("control");
  std::atomic<bool> authorized = true;
  std::atomic<int> cancelled_calls = 0;

 private:
  /// Echoes the request. "wait" first reports progress, and waits to be cancelled.
  Task<std::string> handle(Executor& executor, std::string request, Caller caller) {
    EXPECT_TRUE(caller.may_name_files);
    if (request == "wait") {
      caller.progress("replaced");
      caller.progress("waiting");
      while (!caller.is_gone()) co_await executor.sleep(std::chrono::milliseconds(1));
      ++cancelled_calls;
    }
    co_return request;
  }

  void serve() {
    const auto ring = must(Ring::create());
    const auto stop_signal = must(StopSignal::create(*ring));
    auto device = must(FileDevice::open(*ring, dir.path("store"), {.create = true}));
    must(ring->run(Store::format(*ring, *device, {.size_bytes = 64 * kMiB})));
    const auto store = must(ring->run(Store::open(*ring, std::move(device), {})));

    ServerOptions options{.handshake_time = std::chrono::seconds(2)};
    options.authorize = [this](const PeerCredentials& peer) {
      return authorized && peer.pid == getpid();
    };
    options.control = [&](std::string request, Caller caller) {
      return handle(*ring, std::move(request), std::move(caller));
    };
    Server server(*ring, *store, options);
    server.listen(must(Listener::open(*ring, must(Address::unix_path(socket)))));
    server.listen(must(Listener::open(*ring, must(Address::unix_path(control_socket)))),
                  Access::controllers);
    ready_.set_value();
    ring->run(stop_signal->wait());
    ring->run(server.stop());
    must(ring->run(store->close()));
  }

  std::promise<void> ready_;
  std::thread thread_{[this] { serve(); }};
};

TEST_F(ControlTransportTest, CallsFollowEachOtherAndLongRepliesComeInPieces) {
  for (const std::string& path : {socket, control_socket}) {
    RawClient client(path, wire::kControlExport);
    ask(client, "hello");
    EXPECT_EQ(next_message(client, 9), "reply hello");
    const std::string longest = noise(wire::kMaxControlRequestBytes, 1);
    ask(client, longest);
    EXPECT_TRUE(same_bytes(next_message(client, wire::kControlReadBytes), "reply " + longest));
  }
}

TEST_F(ControlTransportTest, RequestsOutOfTurnAreRefused) {
  RawClient client(socket, wire::kControlExport);
  EXPECT_EQ(client.error_of({kRead, 0, 4096}), EINVAL);
  EXPECT_EQ(client.error_of({kWrite, 1, 10}), EINVAL);
  EXPECT_EQ(client.error_of({kWrite, 0, wire::kMaxControlRequestBytes + 1}), ENOSPC);
  ask(client, "hello");
  for (const RawRequest& request : std::vector<RawRequest>{
           {kWrite, 0, 10}, {kRead, 1, 4096}, {kRead, 0, 8}, {kTrim, 0, 1}, {kStatus, 0, 1}}) {
    EXPECT_EQ(client.error_of(request), EINVAL);
  }
  EXPECT_EQ(next_message(client), "reply hello");
}

TEST_F(ControlTransportTest, HandlerLearnsThatItsClientHasGone) {
  {
    RawClient client(socket, wire::kControlExport);
    ask(client, "wait");
    EXPECT_EQ(next_message(client), "progress waiting");
    // The read waits, so the flush behind it is answered first.
    client.send(RawRequest{kRead, 0, 4096, 0, 1}.header());
    EXPECT_EQ(client.error_of({kFlush, 0, 0, 0, 2}), 0);
    EXPECT_EQ(cancelled_calls, 0);
  }
  EXPECT_TRUE(eventually([this] { return cancelled_calls == 1; }));
}

TEST_F(ControlTransportTest, StoppingServerStillDeliversTheReply) {
  RawClient client(control_socket, wire::kControlExport);
  ask(client, "wait");
  begin_to_stop();
  EXPECT_TRUE(eventually([this] { return cancelled_calls == 1; }));
  EXPECT_EQ(next_message(client), "progress waiting");
  EXPECT_EQ(next_message(client), "reply wait");
  EXPECT_TRUE(client.is_hung_up_on());
}

TEST_F(ControlTransportTest, PeerWithoutAuthorityIsRefused) {
  authorized = false;
  for (const std::string& path : {socket, control_socket}) {
    RawClient client(path);
    client.greet();
    EXPECT_EQ(client.option(kGo, export_query(wire::kControlExport)).type, kErrPolicy);
    client.send(option_header(kExportName, 8).append(wire::kControlExport));
    EXPECT_THROW(static_cast<void>(client.receive(1)), std::runtime_error);
  }
}

TEST_F(ControlTransportTest, AListenerForControllersOffersOthersNoVolumes) {
  authorized = false;
  RawClient client(control_socket);
  client.greet();
  EXPECT_EQ(client.option(kGo, export_query("disk")).type, kErrPolicy);
  EXPECT_EQ(client.option(kListContexts, context_query("disk", {})).type, kErrPolicy);
}

TEST_F(ControlTransportTest, HandshakeHasATimeLimitButAnOpenExportHasNone) {
  RawClient opened(socket, wire::kControlExport);
  RawClient dawdler(socket);
  dawdler.greet();
  EXPECT_TRUE(dawdler.is_hung_up_on());
  EXPECT_EQ(opened.error_of({kFlush}), 0);
}

}  // namespace
}  // namespace varve::test
