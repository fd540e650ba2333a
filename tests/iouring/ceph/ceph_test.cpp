#include <csignal>

#include "tests/iouring/ceph/cluster.h"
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

void expect_overrides_to_be_refused() {
  const auto config = [](const Arguments& words) { must_run(Arguments{"rbd", "config"} + words); };
  config({"pool", "set", "disks", "rbd_persistent_cache_mode", "ssd"});
  EXPECT_TRUE(is_refusal(run_varve({"list", kImage}), "rbd_persistent_cache_mode set to 'ssd' by"));
  config({"image", "set", "disks/store", "rbd_persistent_cache_mode", "disabled"});
  varve_ok({"list", kImage});
  config({"pool", "remove", "disks", "rbd_persistent_cache_mode"});

  for (const auto& [name, value] :
       {std::pair{"rbd_cache", "true"}, std::pair{"rbd_blocklist_on_break_lock", "false"},
        std::pair{"rbd_blocklist_expire_seconds", "60"}}) {
    config({"image", "set", "disks/store", name, value});
    EXPECT_TRUE(is_refusal(run_varve({"list", kImage}), name));
    config({"image", "remove", "disks/store", name});
  }
}

/// Ends the one entry of the blocklist, which must have had years to go.
void lift_the_fence() {
  const nlohmann::json entries =
      nlohmann::json::parse(must_run({"ceph", "osd", "dump", "--format=json"})).at("blocklist");
  ASSERT_EQ(entries.size(), 1) << entries;
  EXPECT_GT(std::stoi(entries.front().get<std::string>()),
            std::stoi(must_run({"date", "+%Y"})) + 5);
  must_run({"ceph", "osd", "blocklist", "rm", entries.begin().key()});
}

/// The old server sleeps through its fence, and wakes when nobody has the lock.
void expect_a_sleeper_to_stay_fenced(const ScratchDir& scratch) {
  ServerProcess sleeper(kImage, scratch.path("sleeper"));
  NbdClient client(sleeper.uri("disk"));
  ::kill(sleeper.pid(), SIGSTOP);
  {
    const ServerProcess heir(kImage, scratch.path("heir"), {"--take-over"});
    NbdClient(heir.uri("disk")).write(0, "the heir");
  }
  lift_the_fence();
  ::kill(sleeper.pid(), SIGCONT);
  EXPECT_TRUE(client.try_write(0, "too late") != 0 || client.try_flush() != 0);
  EXPECT_NE(sleeper.log().find("another host has taken over"), std::string::npos);
  EXPECT_EQ(sleeper.stop().status, 1);

  const ServerProcess next(kImage, scratch.path("next"), {"--take-over"});
  EXPECT_EQ(NbdClient(next.uri("disk")).read(0, 8), "the heir");
}

void expect_only_a_copy_to_be_another_store() {
  const nlohmann::json id = varve_json({"stat", kImage}).at("id");
  must_run({"rbd", "cp", "--no-progress", "disks/store", "disks/copy"});
  must_run({"rbd", "rename", "disks/store", "disks/renamed"});
  for (const char* image : {"rbd:disks/copy", "rbd:disks/renamed"}) {
    varve_ok({"commit", image, "disk"});
  }
  EXPECT_NE(varve_json({"stat", "rbd:disks/copy"}).at("id"), id);
  EXPECT_EQ(varve_json({"stat", "rbd:disks/renamed"}).at("id"), id);
}

// One test, because the cluster takes long to start.
TEST(CephTest, AStoreIsCommittedReadAndTakenOverByAnotherServer) {
  if (!Cluster::is_installed()) GTEST_SKIP() << "Ceph is not installed";
  const Cluster cluster;
  const ScratchDir scratch;
  varve_ok({"format", kImage, "--size", "128M"});
  varve_ok({"create", kImage, "disk", "--size", "8M"});
  expect_guards();
  expect_overrides_to_be_refused();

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
  lift_the_fence();
  expect_a_sleeper_to_stay_fenced(scratch);
  EXPECT_EQ(varve_json({"check", kImage}).at("damage_found"), 0);
  expect_only_a_copy_to_be_another_store();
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
