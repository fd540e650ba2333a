#include <algorithm>
#include <cerrno>
#include <random>
#include <set>

#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

class TransmissionTest : public ServedDisk {
 protected:
  RawClient raw{socket, "disk"};
  NbdClient client{server.uri("disk")};
};

TEST_F(TransmissionTest, AnyAlignmentAndSizeReadsBack) {
  constexpr std::uint64_t kSpan = 2 * kMiB;
  constexpr std::uint64_t kBase = kDiskBytes - kSpan;
  std::string model = zeroes(kSpan);
  std::mt19937_64 random(1);
  for (int step = 0; step < 300; ++step) {
    const std::uint64_t length = 1 + random() % (std::uint64_t{1} << (random() % 20));
    const std::uint64_t at = random() % (kSpan - length + 1);
    const std::string data = step % 4 > 1 ? noise(length, at) : zeroes(length);
    model.replace(at, length, data);
    if (step % 4 == 0) client.trim(kBase + at, length);
    if (step % 4 == 1) client.zero(kBase + at, length);
    if (step % 4 > 1) client.write(kBase + at, data);
  }
  EXPECT_TRUE(same_bytes(client.read(kBase, kSpan), model));
  EXPECT_TRUE(same_bytes(raw.read(kBase + 1, kSpan - 1), model.substr(1)));
}

TEST_F(TransmissionTest, LargestPayloadWorksAndOneMoreByteIsRefused) {
  const std::string data = compressible(32 * kMiB, 1);
  raw.send(RawRequest{kWrite, 3, data.size()}.header() + data);
  EXPECT_EQ(raw.simple_reply().error, 0);
  EXPECT_EQ(raw.error_of({kWrite, 3, data.size() + 1}), EINVAL);
  EXPECT_EQ(raw.error_of({kRead, 3, data.size() + 1}), EINVAL);
  EXPECT_TRUE(same_bytes(raw.read(3, data.size()), data));
}

TEST_F(TransmissionTest, EveryRequestGetsTheRightErrorAndTheStreamStaysInStep) {
  constexpr std::uint64_t kLast = ~std::uint64_t{0};
  const std::vector<std::pair<RawRequest, int>> cases{
      {{kWrite, kDiskBytes - 1, 1, kFua}, 0},
      {{kRead, kDiskBytes - 1, 1, kFua}, 0},
      {{kFlush, 0, 0, kFua}, 0},
      {{kTrim, 4096, 0xffffffff, kFua}, 0},
      {{kZero, 1, 0xffffffff, kFua | kNoHole | kFastZero}, 0},
      {{kCache, 0, 0xffffffff}, 0},
      {{kRead, 0, 0}, 0},
      {{kWrite, 0, 0}, 0},
      {{kTrim, kDiskBytes, 0}, 0},
      {{kWrite, kDiskBytes - 1, 2}, ENOSPC},
      {{kWrite, kLast, 100'000}, ENOSPC},
      {{kZero, kDiskBytes, 1}, ENOSPC},
      {{kRead, kDiskBytes - 1, 2}, EINVAL},
      {{kRead, kLast, 2}, EINVAL},
      {{kTrim, kDiskBytes, 1}, EINVAL},
      {{kCache, kDiskBytes, 1}, EINVAL},
      {{kStatus, 0, 512}, EINVAL},
      {{8, 0, 512}, EINVAL},
      {{0xffff, 0, 0}, EINVAL},
      {{kRead, 0, 512, kDf}, EINVAL},
      {{kWrite, 0, 512, kNoHole}, EINVAL},
      {{kTrim, 0, 512, kFastZero}, EINVAL},
      {{kFlush, 0, 0, kReqOne}, EINVAL},
      {{kCache, 0, 512, 0x8000}, EINVAL},
  };
  for (const auto& [request, error] : cases) {
    EXPECT_EQ(raw.error_of(request), error) << request.command << " at " << request.offset;
  }
  EXPECT_EQ(raw.read(0, 512), zeroes(512));
  EXPECT_EQ(raw.read(kDiskBytes - 1, 1), "w");
}

TEST_F(TransmissionTest, SnapshotRefusesChangesAndStaysAsItWas) {
  client.write(0, "old");
  commit();
  RawClient snapshot(socket, "disk@hce");
  client.write(0, "new");
  commit();
  for (const RawCommand command : {kWrite, kTrim, kZero}) {
    EXPECT_EQ(snapshot.error_of({command, 0, 3}), EPERM);
  }
  EXPECT_EQ(snapshot.error_of({kFlush}), 0);
  EXPECT_EQ(snapshot.read(0, 3), "old");
  EXPECT_EQ(raw.read(0, 3), "new");
}

TEST_F(TransmissionTest, FutureEpochOverlaysStagingUntilItIsClosed) {
  NbdClient future(server.uri("disk+3"));
  future.write(1, "B");
  client.write(0, "abc");
  EXPECT_EQ(future.read(0, 3), "aBc");
  EXPECT_EQ(client.read(0, 3), "abc");
  commit({"--epoch", "3"});
  EXPECT_EQ(client.read(0, 3), "aBc");
  EXPECT_EQ(future.try_write(0, "x"), EPERM);
}

TEST_F(TransmissionTest, StructuredReadsComeAsOneChunk) {
  client.write(4096, "data");
  RawClient other(socket);
  other.open_structured("disk");
  const auto only_chunk = [&other](const RawRequest& request) {
    const std::vector<RawChunk> chunks = other.chunks_of(request);
    EXPECT_EQ(chunks.size(), 1U);
    return std::pair<int, std::string>(chunks.at(0).type, chunks.at(0).payload);
  };
  const std::string at = big_endian(4000, 8);
  EXPECT_EQ(only_chunk({kRead, 4000, 100}), std::pair(1, at + zeroes(96) + "data"));
  EXPECT_EQ(only_chunk({kRead, 4000, 96}), std::pair(2, at + big_endian(96, 4)));
  EXPECT_EQ(only_chunk({kRead, 4000, 96, kDf}), std::pair(1, at + zeroes(96)));
  EXPECT_EQ(only_chunk({kRead, 4000, 0}), std::pair(0, std::string()));

  const auto [type, error] = only_chunk({kRead, kDiskBytes, 1});
  EXPECT_EQ(type, 0x8001);
  EXPECT_EQ(number_at(error, 0, 4), std::uint64_t{EINVAL});
  EXPECT_EQ(number_at(error, 4, 2), error.size() - 6);
  EXPECT_NE(error.find("past the end"), std::string::npos);
}

TEST_F(TransmissionTest, PipelinedRequestsAreEachAnsweredOnce) {
  const std::vector<std::size_t> sizes{512, 4096, 1, 16'384, 16'385, 4096, 200'000, 4096};
  std::vector<RawRequest> requests;
  std::string model;
  std::string writes;
  for (std::uint64_t cookie = 0; cookie < 400; ++cookie) {
    const std::string data = noise(sizes.at(cookie % sizes.size()), cookie);
    requests.push_back(
        {kWrite, model.size(), data.size(), cookie % 7 == 0 ? kFua : RawFlag{}, cookie});
    writes += requests.back().header() + data;
    model += data;
  }
  raw.send(writes);
  std::set<std::uint64_t> answered;
  std::string reads;
  for (const RawRequest& request : requests) {
    const SimpleReply reply = raw.simple_reply();
    EXPECT_TRUE(reply.error == 0 && answered.insert(reply.cookie).second);
    reads += RawRequest{kRead, request.offset, request.length, 0, request.cookie}.header();
  }
  raw.send(reads);
  while (!answered.empty()) {
    const RawRequest& request = requests.at(raw.simple_reply().cookie);
    ASSERT_EQ(answered.erase(request.cookie), 1U);
    ASSERT_TRUE(
        same_bytes(raw.receive(request.length), model.substr(request.offset, request.length)));
  }
}

TEST_F(TransmissionTest, RequestMayArriveByteByByte) {
  for (const char byte : RawRequest{kWrite, 5, 3}.header() + "abc") {
    raw.send({&byte, 1});
    EXPECT_EQ(client.read(5, 1).size(), 1U);
  }
  EXPECT_EQ(raw.simple_reply().error, 0);
  EXPECT_EQ(client.read(5, 3), "abc");
}

TEST_F(TransmissionTest, FlushAndFuaSurviveAKillWhicheverConnectionWrote) {
  client.write(0, "one");
  client.zero(1, 1);
  EXPECT_EQ(raw.error_of({kFlush}), 0);
  server.kill();
  server.start();
  NbdClient(server.uri("disk")).write(3, "two", LIBNBD_CMD_FLAG_FUA);
  server.kill();
  server.start();
  EXPECT_EQ(NbdClient(server.uri("disk")).read(0, 6), std::string("o\0etwo", 6));
}

TEST_F(TransmissionTest, DisconnectComesAfterAllThatWasSentBeforeIt) {
  raw.send(RawRequest{kWrite, 0, 3, kFua}.header() + "abc" + RawRequest{kDisc}.header());
  EXPECT_EQ(raw.simple_reply().error, 0);
  EXPECT_TRUE(raw.is_hung_up_on());

  std::string requests;
  for (std::uint64_t at = 0; at < 2000; ++at) requests += RawRequest{kWrite, at, 1}.header() + "x";
  RawClient(socket, "disk").send(requests + RawRequest{kDisc}.header());
  EXPECT_TRUE(eventually([this] { return client.read(0, 2000) == std::string(2000, 'x'); }));
}

TEST_F(TransmissionTest, ReadsOfAClientThatHasLeftAreNotCarriedOut) {
  client.write(0, compressible(32 * kMiB, 1));
  std::string requests;
  for (int count = 0; count < 5000; ++count) requests += RawRequest{kRead, 0, 32 * kMiB}.header();
  RawClient(socket, "disk").send(requests + RawRequest{kWrite, kGiB, 1}.header() + "x");
  EXPECT_TRUE(eventually([this] { return client.read(kGiB, 1) == "x"; }));
}

TEST_F(TransmissionTest, MalformedRequestCostsOnlyThatConnectionAndChangesNothing) {
  for (const std::string& bytes : {noise(28, 1), RawRequest{kWrite, 0, 0xffffffff}.header()}) {
    RawClient other(socket, "disk");
    other.send(bytes);
    EXPECT_TRUE(other.is_hung_up_on());
  }
  for (const std::size_t length : {std::size_t{4096}, 8 * kMiB}) {
    RawClient other(socket, "disk");
    other.send(RawRequest{kWrite, 0, length}.header() + std::string(length - 1, 'x'));
    other.finish_sending();
    EXPECT_TRUE(other.is_hung_up_on());
  }
  EXPECT_TRUE(same_bytes(raw.read(0, 8 * kMiB), zeroes(8 * kMiB)));
}

TEST_F(TransmissionTest, ForcedRollbackDisconnectsTheClients) {
  client.write(0, "doomed");
  varve_ok({"rollback", store, "disk", "--force"});
  EXPECT_TRUE(raw.is_hung_up_on());
  EXPECT_EQ(NbdClient(server.uri("disk")).read(0, 6), zeroes(6));
}

}  // namespace
}  // namespace varve::test
