#include <cerrno>

#include "nbd/server/extents.h"
#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

using Map = std::vector<StatusExtent>;
using wire::Extents;

TEST(ExtentsTest, SectorThatIsPartlyDataCountsAsData) {
  const RunList runs{{{{0, 600}, true}, {{600, 1}, false}, {{601, 3495}, true}}, 4096};
  EXPECT_EQ(allocation_extents({0, 4096}, runs), (Extents{{512, 3}, {512, 0}, {3072, 3}}));
}

TEST(ExtentsTest, RangeMayStartAndEndInsideASector) {
  const RunList runs{{{{100, 900}, true}, {{1000, 100}, false}}, 1100};
  EXPECT_EQ(allocation_extents({100, 1000}, runs), (Extents{{412, 3}, {588, 0}}));
}

TEST(ExtentsTest, SectorThatIsPartlyUnknownIsNeverCalledAHoleOrClean) {
  EXPECT_EQ(allocation_extents({0, 4096}, {{{{0, 600}, true}}, 600}), (Extents{{512, 3}}));
  EXPECT_EQ(allocation_extents({0, 4096}, {{{{0, 100}, true}}, 100}), (Extents{{512, 0}}));
  EXPECT_EQ(dirty_extents({0, 4096}, {{}, 100}), (Extents{{512, 1}}));
}

TEST(ExtentsTest, ContextsAreCutToWhatAllCover) {
  std::vector<Extents> lists{{{1024, 0}, {4096, 3}, {512, 0}}, {{512, 1}, {1024, 0}}};
  cut_to_common_length(lists, false);
  EXPECT_EQ(lists, (std::vector<Extents>{{{1024, 0}, {512, 3}}, {{512, 1}, {1024, 0}}}));
  cut_to_common_length(lists, true);
  EXPECT_EQ(lists, (std::vector<Extents>{{{512, 0}}, {{512, 1}}}));
}

class BlockStatusTest : public ServedDisk {
 protected:
  /// The extents of each context in the reply.
  static std::vector<Extents> status(RawClient& raw, const RawRequest& request) {
    std::vector<Extents> lists;
    for (const auto& [type, payload] : raw.chunks_of(request)) {
      EXPECT_EQ(type, 5U);
      EXPECT_EQ(number_at(payload, 0, 4), lists.size() + 1);
      Extents& extents = lists.emplace_back();
      for (std::size_t at = 4; at < payload.size(); at += 8) {
        extents.push_back({static_cast<std::uint32_t>(number_at(payload, at, 4)),
                           static_cast<std::uint32_t>(number_at(payload, at + 4, 4))});
      }
    }
    return lists;
  }

  Map dirty(const std::string& name, const std::string& since) {
    Map map = NbdClient(server.uri(name), "qemu:dirty-bitmap:" + since).map();
    std::erase_if(map, [](const StatusExtent& extent) { return extent.flags == 0; });
    return map;
  }

  NbdClient client{server.uri("disk")};
};

TEST_F(BlockStatusTest, AllocationShowsUnflushedWritesAndTrims) {
  EXPECT_EQ(client.map(), (Map{{0, kDiskBytes, 3}}));
  client.write(0, noise(kMiB, 1));
  client.trim(4096, kMiB - 4096);
  client.write(kDiskBytes - 1, "x");
  EXPECT_EQ(client.map(), (Map{{0, 4096, 0}, {4096, 8 * kGiB - 4096, 3}, {8 * kGiB, 100, 0}}));
}

TEST_F(BlockStatusTest, DirtyBitmapCoversWritesAndNewHolesSinceAnySnapshot) {
  client.write(0, noise(8192, 1));
  commit({"--label", "full"});
  client.trim(0, 4096);
  commit();
  client.write(5 * kGiB, noise(4096, 2));
  commit();
  client.write(kMiB, noise(4096, 3));

  const StatusExtent trimmed{0, 4096, 1};
  const StatusExtent written{5 * kGiB, 4096, 1};
  EXPECT_EQ(dirty("disk@2", "1"), Map{trimmed});
  EXPECT_EQ(dirty("disk@3", "2"), Map{written});
  EXPECT_EQ(dirty("disk@3", "3"), Map{});
  EXPECT_EQ(dirty("disk", "hce"), (Map{{kMiB, 4096, 1}}));
  varve_ok({"drop", store, "disk@2"});
  EXPECT_EQ(dirty("disk@3", "full"), (Map{trimmed, written}));
}

TEST_F(BlockStatusTest, BitmapOutlivesTheDropOfItsSnapshot) {
  commit();
  client.write(4096, noise(4096, 1));
  commit();
  NbdClient reader(server.uri("disk@2"), "qemu:dirty-bitmap:1");
  varve_ok({"drop", store, "disk@1"});
  EXPECT_EQ(reader.map(), (Map{{0, 4096, 0}, {4096, 4096, 1}, {8192, kDiskBytes - 8192, 0}}));
}

TEST_F(BlockStatusTest, AllContextsCoverTheSameRange) {
  client.write(0, noise(8192, 1));
  commit();
  client.write(4096, noise(8192, 2));
  RawClient raw(socket);
  raw.open_structured("disk", {"base:allocation", "qemu:dirty-bitmap:1"});

  EXPECT_EQ(status(raw, {kStatus, 0, 0xffffffff}),
            (std::vector<Extents>{{{12288, 0}, {0xffffffff - 12288, 3}},
                                  {{4096, 0}, {8192, 1}, {0xffffffff - 12288, 0}}}));
  EXPECT_EQ(status(raw, {kStatus, 0, kMiB, kReqOne}),
            (std::vector<Extents>{{{4096, 0}}, {{4096, 0}}}));
  EXPECT_EQ(status(raw, {kStatus, 5000, 10, kReqOne}),
            (std::vector<Extents>{{{10, 0}}, {{10, 1}}}));
}

TEST_F(BlockStatusTest, AReplyIsCutShortAt65536ExtentsInAllContextsTogether) {
  std::vector<std::string> contexts;
  for (int epoch = 1; epoch <= 16; ++epoch) {
    commit();
    contexts.push_back("qemu:dirty-bitmap:" + std::to_string(epoch));
  }
  for (std::uint64_t i = 0; i < 2049; ++i) client.write(i * 1024, "x");
  RawClient raw(socket);
  raw.open_structured("disk", contexts);

  Extents expected;
  for (int i = 0; i < 2048; ++i) expected.insert(expected.end(), {{512, 1}, {512, 0}});
  EXPECT_EQ(status(raw, {kStatus, 0, 4 * kMiB}), std::vector<Extents>(16, expected));
}

TEST_F(BlockStatusTest, RangeMustBeInsideTheExportAndNotEmpty) {
  RawClient raw(socket);
  raw.open_structured("disk", {"base:allocation"});
  for (const RawRequest& request :
       {RawRequest{kStatus, kDiskBytes, 1}, RawRequest{kStatus, 0, 0}}) {
    const RawChunk chunk = raw.chunks_of(request).at(0);
    EXPECT_EQ(chunk.type, 0x8001U);
    EXPECT_EQ(number_at(chunk.payload, 0, 4), std::uint64_t{EINVAL});
  }
}

}  // namespace
}  // namespace varve::test
