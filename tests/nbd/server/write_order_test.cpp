// What becomes of the writes on a connection that its client has given up.
#include <csignal>
#include <functional>
#include <optional>
#include <tuple>

#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

class WriteOrderTest : public ServedDisk {
 protected:
  static std::string write_of(const std::string& data) {
    return RawRequest{kWrite, 0, data.size()}.header() + data;
  }
  static void write(RawClient& client, const std::string& data) {
    client.send(write_of(data));
    EXPECT_EQ(client.simple_reply().error, 0);
  }
  /// What `act` sends is all there when the server next looks.
  void while_server_is_stopped(const std::function<void()>& act) {
    const std::string status = "/proc/" + std::to_string(server.pid()) + "/status";
    ASSERT_EQ(kill(server.pid(), SIGSTOP), 0);
    EXPECT_TRUE(eventually(
        [&] { return must_run({"cat", status}).find("(stopped)") != std::string::npos; }));
    act();
    ASSERT_EQ(kill(server.pid(), SIGCONT), 0);
  }
  /// A write of this takes the server far longer than a small one.
  std::string slow_data() {
    varve_ok({"set", store, "disk", "--compress", "zstd:19"});
    return compressible(128 * kKiB, 1);
  }
  /// After all that the server has taken is done.
  std::string final_start() {
    EXPECT_EQ(server.stop().status, 0);
    server.start();
    return RawClient(socket, "disk").read(0, 3);
  }
};

TEST_F(WriteOrderTest, AWriterThatReconnectsShutsOutWhatItsOldConnectionStillDelivers) {
  RawClient old(socket, "+writer/vm/disk");
  const std::string late = write_of("OLD");
  old.send(late.substr(0, late.size() - 1));
  RawClient fresh(socket, "+writer/vm/disk");
  write(fresh, "NEW");
  std::ignore = old.offer("D");
  EXPECT_TRUE(old.is_hung_up_on());
  EXPECT_EQ(final_start(), "NEW");
}

TEST_F(WriteOrderTest, AWriterThatReconnectsWaitsForWhatTheServerHasTakenAlready) {
  std::string backlog;
  for (int i = 0; i < 8; ++i) backlog += write_of(slow_data());
  RawClient old(socket, "+writer/vm/disk");
  old.send(backlog);
  RawClient fresh(socket, "+writer/vm/disk");
  write(fresh, "NEW");
  EXPECT_EQ(final_start(), "NEW");
}

TEST_F(WriteOrderTest, OtherWritersAndQuestionsLeaveAWriterConnected) {
  varve_ok({"create", store, "other", "--size", "1M"});
  NbdClient first(server.uri("+writer/vm/disk"));
  EXPECT_EQ(nbd_can_multi_conn(first.handle()), 0);
  const RawClient other_id(socket, "+writer/vm2/disk");
  const RawClient other_volume(socket, "+writer/vm/other");
  RawClient asker(socket);
  asker.greet();
  EXPECT_EQ(asker.option(kInfo, export_query("+writer/vm/disk")).type, kAck);
  for (const char* name : {"+writer/disk", "+writer//disk", "+writer/vm/typo"}) {
    EXPECT_EQ(asker.option(kGo, export_query(name)).type, kErrUnknown) << name;
  }
  first.write(0, "NEW");
  EXPECT_EQ(first.map().front().flags, 0);
}

TEST_F(WriteOrderTest, AConnectionThatHasHungUpFinishesBeforeItsSiblingsGoOn) {
  const std::string data = slow_data();
  for (const std::string& farewell : {std::string(), RawRequest{kDisc}.header()}) {
    std::optional<RawClient> old(std::in_place, socket, "disk");
    RawClient sibling(socket, "disk");
    while_server_is_stopped([&] {
      old->send(write_of(data) + farewell);
      old.reset();
      sibling.send(write_of("NEW"));
    });
    EXPECT_EQ(sibling.simple_reply().error, 0);
    EXPECT_EQ(final_start(), "NEW");
  }
}

TEST_F(WriteOrderTest, ChangesThatArriveWithAHangUpDoNotOverwriteAnotherConnections) {
  for (const std::string& late :
       {write_of("OLD"), write_of(noise(64 * kKiB, 1)), RawRequest{kTrim, 0, 4096}.header()}) {
    RawClient old(socket, "disk");
    NbdClient(server.uri("disk")).write(0, "NEW");
    while_server_is_stopped([&] {
      old.send(late);
      old.finish_sending();
    });
    EXPECT_TRUE(old.is_hung_up_on());
    EXPECT_EQ(RawClient(socket, "disk").read(0, 3), "NEW");
  }
  EXPECT_NE(server.log().find("hung up with writes pending"), std::string::npos);
}

TEST_F(WriteOrderTest, ChangesBeforeDiscAreCarriedOutBesideOtherWriters) {
  const std::string data = noise(64 * kKiB, 1);
  RawClient leaving(socket, "disk");
  RawClient other(socket, "disk");
  write(other, "NEW");
  while_server_is_stopped([&] {
    leaving.send(RawRequest{kWrite, data.size(), 3}.header() + "end" + write_of(data) +
                 RawRequest{kDisc}.header());
    leaving.finish_sending();
  });
  EXPECT_TRUE(leaving.is_hung_up_on());
  EXPECT_TRUE(same_bytes(other.read(0, data.size() + 3), data + "end"));
}

TEST_F(WriteOrderTest, AClientThatHangsUpAndTakesNoRepliesCannotHoldUpOthersForLong) {
  RawClient stalled(socket, "disk");
  RawClient other(socket, "disk");
  std::string reads;
  for (int i = 0; i < 64; ++i) reads += RawRequest{kRead, 0, 4 * kMiB}.header();
  stalled.send(reads);
  stalled.finish_sending();
  write(other, "NEW");
}

}  // namespace
}  // namespace varve::test
