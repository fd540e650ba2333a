// The everyday NBD tools against the real program.

#include <nlohmann/json.hpp>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

class ClientsTest : public SystemTest {
 protected:
  static constexpr std::uint64_t kImageBytes = 24 * kMiB;

  /// A file of noise, a hole, compressible data and a hole.
  std::string make_image(const std::string& name, std::uint64_t seed) {
    write_file(scratch.path(name), noise(4 * kMiB, seed) + zeroes(8 * kMiB) +
                                       compressible(8 * kMiB, seed) + zeroes(4 * kMiB));
    return scratch.path(name);
  }

  /// qemu-io fails if a read does not find its pattern.
  void qemu_io(const Arguments& target, const Arguments& commands) {
    Arguments line = Arguments{"qemu-io", "-f", "raw"} + target;
    for (const std::string& next : commands) line = line + Arguments{"-c", next};
    const Outcome outcome = run(line);
    EXPECT_EQ(outcome.status, 0) << outcome;
  }
};

TEST_F(ClientsTest, NbdinfoSeesEveryCapability) {
  serve(64 * kMiB, kImageBytes);
  const auto info = nlohmann::json::parse(must_run({"nbdinfo", "--json", uri("")}));
  EXPECT_EQ(info.at("protocol"), "newstyle-fixed");
  EXPECT_EQ(info.at("structured"), true);
  const auto& disk = info.at("exports").at(0);
  EXPECT_EQ(disk.at("export-size"), kImageBytes);
  EXPECT_EQ(disk.at("is_read_only"), false);
  for (const char* capability : {"can_cache", "can_df", "can_fast_zero", "can_flush", "can_fua",
                                 "can_multi_conn", "can_trim", "can_zero"}) {
    EXPECT_EQ(disk.at(capability), true) << capability;
  }
}

TEST_F(ClientsTest, NbdinfoListsTheVolumeAndASnapshotIsReadOnly) {
  serve(64 * kMiB, kImageBytes);
  commit({"--label", "nightly"});
  const auto list = nlohmann::json::parse(must_run({"nbdinfo", "--list", "--json", uri("")}));
  EXPECT_EQ(list.at("exports").at(0).at("export-name"), "disk");
  for (const char* name : {"disk@1", "disk@nightly", "disk@hce"}) {
    EXPECT_EQ(run({"nbdinfo", "--is", "read-only", uri(name)}).status, 0) << name;
  }
}

TEST_F(ClientsTest, NbdcopyRoundTripsThroughASnapshot) {
  serve(128 * kMiB, kImageBytes);
  const std::string first = make_image("first", 1);
  const std::string second = make_image("second", 2);
  must_run({"nbdcopy", first, uri()});  // It sends no flush; the commit holds its writes anyway.
  const std::string snapshot = commit();
  must_run({"nbdcopy", "--flush", second, uri()});
  kill_and_restart();

  must_run({"nbdcopy", uri(snapshot), scratch.path("old")});
  EXPECT_TRUE(same_bytes(read_file(scratch.path("old")), read_file(first)));
  must_run({"nbdcopy", uri(), scratch.path("copy")});
  EXPECT_TRUE(same_bytes(read_file(scratch.path("copy")), read_file(second)));
  EXPECT_LT(allocated_bytes(scratch.path("copy")), 13 * kMiB) << "holes were copied as data";
}

TEST_F(ClientsTest, QemuImgConvertsComparesAndMaps) {
  serve(64 * kMiB, kImageBytes);
  const std::string image = make_image("image", 3);
  must_run({"qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, uri()});
  must_run({"qemu-img", "compare", "-f", "raw", "-F", "raw", image, uri()});

  std::vector<StatusExtent> data;
  for (const auto& extent :
       nlohmann::json::parse(must_run({"qemu-img", "map", "--output=json", "-f", "raw", uri()}))) {
    if (extent.at("zero") == false) data.push_back({extent.at("start"), extent.at("length")});
  }
  EXPECT_EQ(data, (std::vector<StatusExtent>{{0, 4 * kMiB}, {12 * kMiB, 8 * kMiB}}));

  const std::string qcow2 = scratch.path("out.qcow2");
  must_run({"qemu-img", "convert", "-f", "raw", "-O", "qcow2", uri(commit()), qcow2});
  must_run({"qemu-img", "compare", "-f", "raw", "-F", "qcow2", image, qcow2});
}

TEST_F(ClientsTest, QemuIoWritesAndZeroesAtAnyAlignment) {
  serve(64 * kMiB, kImageBytes);
  qemu_io({uri()}, {"write -P 0x11 0 1M", "write -P 0x22 513 1000", "write -f -P 0x33 65535 2",
                    "write -z 100001 70000", "write -z -u 300001 9", "discard 512k 64k", "flush"});
  const std::string snapshot = commit();
  qemu_io({uri()}, {"write -P 0x44 0 2M", "read -P 0x44 0 2M"});
  stop_and_restart();
  qemu_io({"-r", uri(snapshot)},
          {"read -P 0x11 0 513", "read -P 0x22 513 1000", "read -P 0x11 1513 64022",
           "read -P 0x33 65535 2", "read -P 0x11 65537 34464", "read -P 0 100001 70000",
           "read -P 0x11 170001 130000", "read -P 0 300001 9", "read -P 0x11 300010 224278",
           "read -P 0x11 576k 448k", "read -P 0 1M 1M"});
}

TEST_F(ClientsTest, StoppingKeepsWritesThatWereNeverFlushed) {
  serve(64 * kMiB, kImageBytes);
  const std::string data = compressible(3 * kMiB + 17, 4);
  NbdClient client = connect();
  client.write(4099, data);
  stop_and_restart();
  EXPECT_TRUE(same_bytes(connect().read(4099, data.size()), data));
}

class ClientsFioTest : public SystemTest, public ::testing::WithParamInterface<const char*> {};

TEST_P(ClientsFioTest, FourConnectionsVerifyBeforeAndAfterARestart) {
  serve(256 * kMiB, 64 * kMiB, {"--io", GetParam()});
  const std::string job =
      "--rw=randwrite --bsrange=512-128k --iodepth=16 --numjobs=4 --size=16M "
      "--offset_increment=16M --buffer_compress_percentage=50 --verify=crc32c ";
  fio(job + "--end_fsync=1");
  kill_and_restart();
  fio(job + "--verify_only");
  command("check");
}

INSTANTIATE_TEST_SUITE_P(, ClientsFioTest, ::testing::Values("direct", "buffered"),
                         [](const auto& mode) { return std::string(mode.param); });

}  // namespace
}  // namespace varve::test
