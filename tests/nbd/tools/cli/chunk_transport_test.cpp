// The chunk export of a real server, through libnbd alone and through our client.

#include "nbd/client/chunk_client.h"
#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

class ChunkTransportTest : public ProgramTest {
 protected:
  void SetUp() override {
    make_store();
    serve();
  }

  [[nodiscard]] std::string uri(const std::string& name) const {
    return unix_uri(scratch.path("socket"), name);
  }
  [[nodiscard]] ChunkClient chunks_of(const std::string& name) const {
    return ChunkClient::open(Link::connect(uri(ChunkClient::export_for(name))).value()).value();
  }
  static std::string packed(std::uint64_t offset, const std::string& data) {
    BundleEncoder bundle;
    bundle.add_data({Codec::zstd}, offset, wire::bytes_of(data));
    return std::string(wire::text_of(bundle.take()));
  }
};

TEST_F(ChunkTransportTest, OrdinaryClientsSeeChunksAsPlainData) {
  const std::string data = compressible(300'000, 1);
  NbdClient(uri("+chunks/disk")).write(wire::kBundleOffset, packed(5, data), LIBNBD_CMD_FLAG_FUA);
  EXPECT_TRUE(same_bytes(read("disk", 5, data.size()), data));
}

TEST_F(ChunkTransportTest, BadRequestsFailAloneAndWriteNothing) {
  NbdClient client(uri("+chunks/disk"));
  const std::string sound = packed(0, compressible(300'000, 1));
  std::string flipped = sound;
  flipped.back() ^= 1;
  for (const std::string& bundle :
       {flipped, sound.substr(0, sound.size() - 1), noise(3 * kMiB, 1)}) {
    EXPECT_EQ(client.try_write(wire::kBundleOffset, bundle), EINVAL);
  }
  EXPECT_EQ(client.try_write(wire::kBundleOffset, packed(8 * kMiB - 1, "xy")), ENOSPC);
  EXPECT_EQ(client.try_write(512, sound), EINVAL);
  EXPECT_EQ(client.try_write(wire::kQueryOffset, std::string(2000, '\1')), EINVAL);
  for (const Range range : {Range{8 * kMiB, 1}, Range{0, 2 * kMiB}, Range{0, 0}, Range{0, kMiB}}) {
    client.write(wire::kQueryOffset, wire::text_of(wire::encode_query({&range, 1})));
    EXPECT_EQ(client.try_read(wire::kBundleOffset, 4096), EINVAL);
  }
  EXPECT_EQ(client.read(wire::kBundleOffset, 4096).substr(wire::kAnswerHeaderBytes),
            static_cast<char>(wire::kHasRoomMark) + zeroes(4095 - wire::kAnswerHeaderBytes));
  EXPECT_EQ(json("stat", {"disk"}).at("logical_bytes"), 0);
}

TEST_F(ChunkTransportTest, SnapshotsAndClosedEpochsTakeNoChunks) {
  NbdClient future(uri("+chunks/disk+2"));
  future.write(wire::kBundleOffset, packed(0, "later"));
  EXPECT_EQ(read("disk", 0, 5), zeroes(5));
  text("commit", {"disk", "--epoch", "2"});
  EXPECT_EQ(future.try_write(wire::kBundleOffset, packed(0, "never")), EPERM);
  EXPECT_EQ(NbdClient(uri("+chunks/disk@2")).try_write(0, packed(0, "never")), EPERM);
  EXPECT_EQ(read("disk@2", 0, 5), "later");
  EXPECT_TRUE(chunks_of("disk@2").volume().is_read_only);
}

TEST_F(ChunkTransportTest, ManyRangesShareARequestAndHolesCostNothing) {
  text("create", {"vast", "--size", "1E"});
  text("create", {"copy", "--size", "1E"});
  const std::string data = noise(kMiB, 1);
  constexpr std::uint64_t kFar = std::uint64_t{1} << 59U;
  write("vast", 0, data);
  write("vast", kFar, "far");
  ChunkClient source = chunks_of("vast");
  ChunkClient copy = chunks_of("copy");

  std::vector<Range> ranges;
  for (std::uint64_t at = 0; at < kMiB; at += 1024) ranges.push_back({at, 512});
  ranges.push_back(between(kMiB, source.volume().size_bytes));
  ASSERT_TRUE(source.fetch(ranges, [&](Blob bundle) { return copy.put(std::move(bundle)); }));
  ASSERT_TRUE(copy.flush());
  EXPECT_GT(source.wire_bytes(), kMiB / 2);
  EXPECT_LT(source.wire_bytes(), kMiB / 2 * 11 / 10);
  EXPECT_EQ(read("copy", kMiB - 1024, 1024), data.substr(kMiB - 1024, 512) + zeroes(512));
  EXPECT_EQ(read("copy", kFar, 3), "far");
}

TEST_F(ChunkTransportTest, SettingsAreShownAndBadOnesRefused) {
  const Json made = json("create", {"v", "--size=1M", "--compress=zstd:12", "--min-saving=20%"});
  EXPECT_EQ(made.at("compress"), "zstd:12");
  EXPECT_EQ(made.at("min_saving_percent"), 20);
  text("set", {"v", "--compress=lz4hc"});
  EXPECT_TRUE(has_words(text("list"), "lz4hc (over 20%)"));
  text("set", {"v", "--min-saving=0"});
  EXPECT_TRUE(has_words(text("stat", {"v"}), "lz4hc (over 0%)"));
  for (const char* level : {"zstd:0", "zstd:20", "zstd:", "zstd:3x", "zstd:259"}) {
    EXPECT_TRUE(refused(attempt("set", {"v", "--compress", level}), "from 1 to 19", 2));
  }
  EXPECT_TRUE(refused(attempt("set", {"v", "--min-saving=100"}), "from 0 to 99", 2));
}

}  // namespace
}  // namespace varve::test
