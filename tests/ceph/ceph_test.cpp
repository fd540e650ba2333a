#include "tests/ceph/cluster.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

constexpr const char* kImage = "rbd:disks/store";

void expect_guards() {
  EXPECT_TRUE(is_refusal(run_varve({"format", kImage}), "already holds a Varve store"));
  EXPECT_TRUE(is_refusal(run_varve({"format", "rbd:disks/new"}), "needs a size"));
  EXPECT_TRUE(is_refusal(run_varve({"list", "rbd:typo/store"}), "no pool 'typo'"));
  EXPECT_TRUE(is_refusal(run_varve({"list", "rbd:disks"}), "rbd:POOL/IMAGE"));
}

// One test, because the cluster takes long to start.
TEST(CephTest, AStoreIsCommittedReadAndTakenOverByAnotherServer) {
  if (!Cluster::is_installed()) GTEST_SKIP() << "Ceph is not installed";
  const Cluster cluster;
  const ScratchDir scratch;
  varve_ok({"format", kImage, "--size", "128M"});
  varve_ok({"create", kImage, "disk", "--size", "8M"});
  expect_guards();

  ServerProcess first(kImage, scratch.path("first"));
  NbdClient old_client(first.uri("disk"));
  old_client.write(0, noise(4 * kMiB, 1));
  EXPECT_EQ(varve_json({"commit", kImage, "disk"}).at("epoch"), 1);
  old_client.write(0, compressible(4 * kMiB, 2));
  old_client.flush();
  EXPECT_TRUE(same_bytes(NbdClient(first.uri("disk@1")).read(0, 4 * kMiB), noise(4 * kMiB, 1)));
  EXPECT_TRUE(
      is_refusal(run_varve({"serve", kImage, "--unix", scratch.path("refused")}), "in use"));

  ServerProcess second(kImage, scratch.path("second"), {"--take-over"});
  EXPECT_TRUE(old_client.try_write(0, "fenced") != 0 || old_client.try_flush() != 0);
  EXPECT_NE(first.log().find("another host has taken over"), std::string::npos);
  EXPECT_EQ(first.stop().status, 1);

  NbdClient new_client(second.uri("disk"));
  EXPECT_TRUE(same_bytes(new_client.read(0, 4 * kMiB), compressible(4 * kMiB, 2)));
  EXPECT_TRUE(same_bytes(NbdClient(second.uri("disk@1")).read(0, 4 * kMiB), noise(4 * kMiB, 1)));
  new_client.write(0, "goes on");
  EXPECT_EQ(varve_json({"commit", kImage, "disk"}).at("epoch"), 2);
  EXPECT_EQ(varve_json({"resize", kImage, "--size", "192M"}).at("size_bytes"), 192 * kMiB);
  EXPECT_EQ(second.stop().status, 0);
  EXPECT_EQ(varve_json({"check", kImage}).at("damage_found"), 0);
}

TEST(CephTest, WithoutItsLibrariesOnlyImagesAreRefused) {
  const std::string needed = must_run({"ldd", varve_program()});
  EXPECT_EQ(needed.find("librbd"), std::string::npos);
  EXPECT_EQ(needed.find("librados"), std::string::npos);

  const Site site;
  write_file(site.scratch.path("librbd.so.1"), "");
  const Arguments list{"env", "LD_LIBRARY_PATH=" + site.scratch.path(), varve_program(), "list"};
  EXPECT_EQ(run(list + Arguments{site.path}).status, 0);
  EXPECT_TRUE(is_refusal(run(list + Arguments{kImage}), "install librbd1"));
}

}  // namespace
}  // namespace varve::test
