// Intent logs and changed blocks, as other programs see them.

#include <nlohmann/json.hpp>
#include <random>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

class IntentLogCostTest : public SystemTest {
 protected:
  /// What the server has sent to the block layer, by the kernel's count.
  [[nodiscard]] std::uint64_t kernel_bytes_written() const {
    const std::string field = "\nwrite_bytes: ";
    const std::string counts = read_file("/proc/" + std::to_string(server().pid()) + "/io");
    return std::stoull(counts.substr(counts.find(field) + field.size()));
  }
};

TEST_F(IntentLogCostTest, CommittingAGibibyteWritesUnderTwoPercent) {
  constexpr std::uint64_t kStepBytes = 4 * kMiB;
  serve(2 * kGiB, kGiB);
  NbdClient future = connect("disk+3");
  for (std::uint64_t at = 0; at < kGiB; at += kStepBytes) future.write(at, noise(kStepBytes, at));
  future.flush();
  EXPECT_TRUE(same_bytes(connect().read(0, kMiB), zeroes(kMiB)));
  const std::uint64_t own_before = store_figure("device_bytes_written");
  const std::uint64_t kernel_before = kernel_bytes_written();
  ASSERT_GE(own_before, kGiB);
  ASSERT_GE(kernel_before, kGiB) << "the kernel's count misses the server's writes";

  EXPECT_EQ(commit({"--epoch", "3"}), "disk@3");
  // Whatever the commit leaves to the background counts too.
  ASSERT_TRUE(eventually([&] { return varve_json({"stat", store}).at("reclaiming") == false; }));
  EXPECT_LT(store_figure("device_bytes_written") - own_before, kGiB / 50);
  EXPECT_LT(kernel_bytes_written() - kernel_before, kGiB / 50);

  kill_and_restart();
  NbdClient snapshot = connect("disk@3");
  for (std::uint64_t at = 0; at < kGiB; at += 17 * kStepBytes) {
    ASSERT_TRUE(same_bytes(snapshot.read(at, kStepBytes), noise(kStepBytes, at))) << "at " << at;
  }
}

/// Snapshot 1 is full of data. Epochs 2 and 3 and staging each write, zero and trim here and there,
/// and snapshot 2 is dropped.
class ChangedBlocksTest : public SystemTest, public ::testing::WithParamInterface<const char*> {
 protected:
  static constexpr std::uint64_t kVolumeBytes = 32 * kMiB;
  static constexpr std::uint64_t kBlockBytes = 512;
  static constexpr const char* kBitmap = "qemu:dirty-bitmap:1";
  using Blocks = std::vector<bool>;

  void SetUp() override {
    serve(128 * kMiB, kVolumeBytes);
    connect().write(0, compressible(kVolumeBytes, 0));
    commit();
    Blocks touched(kVolumeBytes / kBlockBytes);
    for (const std::string name : {"disk@2", "disk@3", "disk"}) {
      change_some_ranges(touched);
      if (name != "disk") commit();
      if (name == GetParam()) expected = touched;
    }
    command("drop", {"disk@2"});
  }

  void change_some_ranges(Blocks& touched) {
    NbdClient client = connect();
    for (int step = 0; step < 45; ++step) {
      const std::uint64_t unit = step % 3 == 2 ? 4 * kKiB : 1;  // A trim may be rounded inward.
      const std::uint64_t length = (random() % (100 * kKiB / unit) + 1) * unit;
      const std::uint64_t offset = random() % ((kVolumeBytes - length) / unit) * unit;
      if (step % 3 == 0) client.write(offset, noise(length, random()));
      if (step % 3 == 1) client.zero(offset, length);
      if (step % 3 == 2) client.trim(offset, length);
      mark(touched, offset, length);
    }
  }

  static void mark(Blocks& blocks, std::uint64_t offset, std::uint64_t length) {
    for (std::uint64_t at = offset / kBlockBytes; at * kBlockBytes < offset + length; ++at) {
      blocks.at(at) = true;
    }
  }

  /// The blocks of the extents whose `field` has the value.
  static Blocks blocks_of(const nlohmann::json& extents, const char* offset_field,
                          const char* field = nullptr, const nlohmann::json& value = {}) {
    Blocks blocks(kVolumeBytes / kBlockBytes);
    for (const auto& extent : extents) {
      if (field != nullptr && extent.at(field) != value) continue;
      mark(blocks, extent.at(offset_field), extent.at("length"));
    }
    return blocks;
  }

  [[nodiscard]] nlohmann::json diff() const {
    return varve_json({"diff", store, "disk@1", GetParam()}).at("extents");
  }

  std::mt19937_64 random{1};
  Blocks expected;
};

TEST_P(ChangedBlocksTest, DiffNbdinfoAndQemuImgAllNameTheTouchedBlocks) {
  EXPECT_TRUE(blocks_of(diff(), "offset") == expected);

  const auto nbdinfo = nlohmann::json::parse(
      must_run({"nbdinfo", "--json", std::string("--map=") + kBitmap, uri(GetParam())}));
  EXPECT_TRUE(blocks_of(nbdinfo, "offset", "type", 1) == expected);

  const std::string image = "driver=nbd,server.type=unix,server.path=" + server().socket() +
                            ",export=" + GetParam() + ",x-dirty-bitmap=" + kBitmap;
  const auto qemu =
      nlohmann::json::parse(must_run({"qemu-img", "map", "--output=json", "--image-opts", image}));
  EXPECT_TRUE(blocks_of(qemu, "start", "data", false) == expected);  // qemu shows dirty as a hole.
}

TEST_P(ChangedBlocksTest, AnOldCopyPlusTheChangedRangesIsTheNewVersion) {
  must_run({"nbdcopy", uri("disk@1"), scratch.path("old")});
  const std::string old = read_file(scratch.path("old"));
  NbdClient client(uri(GetParam()), kBitmap);

  std::string by_bitmap = old;
  for (const auto& [offset, length, dirty] : client.map()) {
    if (dirty != 0) by_bitmap.replace(offset, length, client.read(offset, length));
  }
  std::string by_diff = old;
  for (const auto& extent : diff()) {
    const std::uint64_t offset = extent.at("offset");
    const std::uint64_t length = extent.at("length");
    by_diff.replace(offset, length,
                    extent.at("zero") == true ? zeroes(length) : client.read(offset, length));
  }

  const std::string current = client.read_all();
  ASSERT_FALSE(same_bytes(old, current));
  EXPECT_TRUE(same_bytes(by_bitmap, current));
  EXPECT_TRUE(same_bytes(by_diff, current));
}

INSTANTIATE_TEST_SUITE_P(, ChangedBlocksTest, ::testing::Values("disk@3", "disk"),
                         [](const auto& name) { return name.index == 0 ? "Snapshot" : "Staging"; });

}  // namespace
}  // namespace varve::test
