#include <sys/resource.h>

#include <algorithm>
#include <list>

#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

class CrowdTest : public ServedDisk {
 protected:
  CrowdTest() {
    rlimit limit{};
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
  }

  void add_stalled_reader(std::size_t length) {
    std::string requests;
    for (int count = 0; count < 500; ++count) requests += RawRequest{kRead, 0, length}.header();
    crowd.emplace_back(socket, "disk").offer(requests);
  }

  void add_half_sent_write(std::size_t length) {
    crowd.emplace_back(socket, "disk")
        .offer(RawRequest{kWrite, kGiB, length}.header() +
               std::string(std::min(length / 2, kMiB), 'x'));
  }

  std::list<RawClient> crowd;
};

TEST_F(CrowdTest, OthersAreServedAmongFiveHundredThatStall) {
  const std::string data = compressible(32 * kMiB, 1);
  NbdClient(server.uri("disk")).write(0, data);
  for (int group = 0; group < 50; ++group) {
    for (const std::size_t length : {4 * kKiB, 128 * kKiB, kMiB, 32 * kMiB}) {
      add_stalled_reader(length);
      add_half_sent_write(length);
    }
    crowd.emplace_back(socket);
    crowd.emplace_back(socket, "disk");
  }

  RawClient client(socket, "disk");
  for (const std::size_t length : {std::size_t{512}, 64 * kKiB, kMiB, 32 * kMiB}) {
    EXPECT_TRUE(same_bytes(client.read(0, length), data.substr(0, length)));
    EXPECT_EQ(client.error_of({kWrite, 2 * kGiB, length, kFua}), 0);
  }
  commit();
  EXPECT_EQ(client.read(kGiB, 4096), zeroes(4096));
  EXPECT_NE(server.log().find("stalled"), std::string::npos);
  EXPECT_LT(std::ranges::count(server.log(), '\n'), 30);
  crowd.clear();
}

TEST_F(CrowdTest, FiveThousandConnectionsNeedNoOption) {
  while (crowd.size() < 5000) crowd.emplace_back(socket, "disk");
  commit();
  for (RawClient& client : crowd) ASSERT_EQ(client.error_of({kRead, 0, 512}), 0);
  crowd.clear();
}

TEST_F(CrowdTest, ConnectionPastTheLimitIsRefusedButCommandsStillWork) {
  server.stop();
  const ServerProcess limited(store, socket, {"--max-connections", "1500"});
  while (crowd.size() < 1500) crowd.emplace_back(socket, "disk");
  EXPECT_THROW(RawClient(socket).greet(), std::runtime_error);
  commit();
  for (RawClient& client : crowd) ASSERT_EQ(client.error_of({kRead, 0, 512}), 0);

  crowd.front().finish_sending();
  EXPECT_TRUE(crowd.front().is_hung_up_on());
  EXPECT_EQ(RawClient(socket, "disk").error_of({kRead, 0, 512}), 0);
}

}  // namespace
}  // namespace varve::test
