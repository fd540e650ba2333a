// The volume plugin, by its protocol and through Podman, and a server inside a container.

#include <fmt/core.h>

#include <csignal>

#include "tests/system/mount_test.h"

namespace varve::test {
namespace {

class PluginTest : public MountTest {
 protected:
  void SetUp() override {
    MountTest::SetUp();
    if (IsSkipped()) return;
    make_store();
    start_plugin();
  }

  /// Kills the one that runs.
  void start_plugin() {
    plugin.reset();
    plugin.emplace(Arguments{varve_program(), "plugin", store, "--socket", socket, "--state",
                             scratch.path("state")});
    ASSERT_TRUE(eventually([&] { return !plugin->running() || says(plugin->err(), "ready"); }));
    ASSERT_TRUE(plugin->running()) << plugin->err();
  }

  [[nodiscard]] Arguments curl(const std::string& path) const {
    return {
        "curl", "--silent", "--noproxy", "*", "--unix-socket", socket, "http://localhost" + path};
  }
  [[nodiscard]] nlohmann::json post(const std::string& action,
                                    const nlohmann::json& request) const {
    return nlohmann::json::parse(
        must_run(curl("/VolumeDriver." + action) + Arguments{"--data-raw", request.dump()}));
  }
  [[nodiscard]] std::string error_of(const std::string& action, const std::string& name,
                                     const std::string& id = "") const {
    return post(action, {{"Name", name}, {"ID", id}}).at("Err");
  }
  [[nodiscard]] std::string create(const std::string& name, const nlohmann::json& options) const {
    return post("Create", {{"Name", name}, {"Opts", options}}).at("Err");
  }

  const std::string socket = scratch.path("plugin.sock");
  std::optional<Process> plugin;
};

TEST_F(PluginTest, CountsMountsAcrossARestartAndRemovesNothingInUse) {
  EXPECT_EQ(must_run(curl("/Plugin.Activate") + Arguments{"-X", "POST"}),
            R"({"Implements":["VolumeDriver"]})");
  ASSERT_EQ(create("v1", {{"size", "64M"}, {"commit-every", "1h"}, {"compress", "zstd"}}), "");
  EXPECT_EQ(varve_json({"list", store}).at("volumes").at(1).at("compress"), "zstd");
  const std::string folder = post("Mount", {{"Name", "v1"}, {"ID", "a"}}).at("Mountpoint");
  EXPECT_TRUE(std::filesystem::is_empty(folder));
  EXPECT_EQ(error_of("Mount", "v1", "b"), "");
  write_file(folder + "/note", "kept");

  start_plugin();
  EXPECT_EQ(post("List", nullptr).at("Volumes"),
            nlohmann::json::array({{{"Name", "v1"}, {"Mountpoint", folder}}}));
  for (const char* id : {"a", "a", "stranger"}) EXPECT_EQ(error_of("Unmount", "v1", id), "");
  EXPECT_TRUE(says(error_of("Remove", "v1"), "in use"));
  EXPECT_EQ(read_file(folder + "/note"), "kept");

  // As after a reboot, "b" never comes back.
  varve_ok({"unmount", folder});
  EXPECT_EQ(post("Path", {{"Name", "v1"}}).at("Mountpoint"), "");
  EXPECT_EQ(error_of("Mount", "v1", "c"), "");
  EXPECT_EQ(error_of("Unmount", "v1", "c"), "");
  EXPECT_FALSE(is_mounted(folder));

  command("commit", {"v1"});
  command("mount", {"v1", scratch.path("by-hand")});
  EXPECT_TRUE(says(error_of("Remove", "v1"), "in use"));
  varve_ok({"unmount", scratch.path("by-hand")});
  EXPECT_EQ(error_of("Remove", "v1"), "");
  EXPECT_TRUE(says(error_of("Get", "v1"), "no such volume"));
  EXPECT_EQ(volume_count(), 1);
  plugin->signal(SIGTERM);
  EXPECT_EQ(plugin->wait().status, 0);
}

TEST_F(PluginTest, LeavesNoEmptyMountPointAndCountsPodmanOnce) {
  ASSERT_EQ(create("v1", {{"size", "64M"}}), "");
  const std::string folder = scratch.path("state/mounts/v1");
  std::filesystem::create_directory(folder);
  start_plugin();
  EXPECT_FALSE(file_exists(folder));
  const std::string podman = "2f73349cfc4630255319c6c8dfc1b46a8996ace9d14d8e07563b165915918ec2";
  for (const char* action : {"Mount", "Mount", "Unmount"})
    EXPECT_EQ(error_of(action, "v1", podman), "");
  EXPECT_TRUE(eventually([&] { return !file_exists(folder); }));
}

TEST_F(PluginTest, DeletesOnlyWhatItMade) {
  EXPECT_TRUE(says(create("disk", {{"size", "1G"}}), "already"));
  EXPECT_EQ(create("disk", nullptr), "");
  EXPECT_EQ(error_of("Remove", "disk"), "");

  ASSERT_EQ(create("v1", {{"size", "64M"}}), "");
  command("remove", {"v1"});
  command("create", {"v1", "--size", "1M"});
  EXPECT_EQ(error_of("Remove", "v1"), "");
  EXPECT_EQ(volume_count(), 2);
}

TEST_F(PluginTest, RefusesBadRequestsByName) {
  EXPECT_TRUE(says(create("v1", {{"sise", "1G"}}), "'sise'"));
  EXPECT_TRUE(says(create("v1", {{"scrub-every", "1w"}}), "'scrub-every'"));
  EXPECT_TRUE(says(create("v1", {{"size", 5}}), "'size'"));
  EXPECT_TRUE(says(create("v1", {{"fs", "ext4; reboot"}}), "'fs'"));
  EXPECT_TRUE(says(create("v1", {{"fs", "ext9"}}), "not installed"));
  EXPECT_TRUE(says(create("v1", {{"from", "disk@never"}}), "never"));
  for (const char* name : {"../x", "..", "-o", "a b", "a@1"}) {
    EXPECT_TRUE(says(create(name, nullptr), "no name for a volume"));
  }
  EXPECT_TRUE(says(create(std::string(70'000, 'x'), nullptr), "at most 65536 bytes"));
  EXPECT_TRUE(says(must_run(curl("/VolumeDriver.Create") + Arguments{"-d", "{"}), "JSON"));
  EXPECT_TRUE(says(post("Destroy", nullptr).at("Err"), "no path"));
  EXPECT_EQ(volume_count(), 1);
  EXPECT_TRUE(post("List", nullptr).at("Volumes").empty());

  using std::filesystem::perms;
  EXPECT_EQ(std::filesystem::status(socket).permissions(), perms::owner_read | perms::owner_write);
  must_run({"chmod", "a+rwx", socket, scratch.path()});
  EXPECT_TRUE(says(must_run(Arguments{"setpriv", "--reuid=65534"} + curl("/VolumeDriver.List") +
                            Arguments{"-X", "POST"}),
                   "only root"));
}

class ContainerTest : public PluginTest {
 protected:
  void SetUp() override {
    PluginTest::SetUp();
    if (IsSkipped()) return;
    write_file(
        scratch.path("containers.conf"),
        fmt::format(
            "[engine]\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\nlock_type = 'file'\n"
            "[engine.volume_plugins]\nvarve = '{}'\n",
            socket));
    std::filesystem::create_directories(scratch.path("rootfs/bin"));
    for (const std::string program : {"sh", "cat", "df"}) {
      std::filesystem::copy_file("/bin/busybox", scratch.path("rootfs/bin/" + program));
    }
  }

  [[nodiscard]] Arguments podman(const Arguments& arguments) const {
    return Arguments{"env",
                     "CONTAINERS_CONF=" + scratch.path("containers.conf"),
                     "podman",
                     "--root",
                     scratch.path("root"),
                     "--runroot",
                     scratch.path("run"),
                     "--tmpdir",
                     scratch.path("tmp"),
                     "--network-config-dir",
                     scratch.path("networks"),
                     "--storage-driver",
                     "vfs",
                     "--runtime",
                     "runc"} +
           arguments;
  }
  /// With --rootfs in place of an image, Podman would not unmount its volumes.
  void make_image() const {
    must_run({"tar", "-C", scratch.path("rootfs"), "-cf", scratch.path("image.tar"), "."});
    must_run(podman({"import", "--quiet", scratch.path("image.tar"), "localhost/test"}));
  }
  [[nodiscard]] Arguments container(const Arguments& options, const Arguments& command) const {
    return podman(Arguments{"run", "--rm", "--pull=never", "--network", "none", "--ulimit",
                            "nofile=1024:1024", "--ulimit", "nproc=1024:1024"} +
                  options + Arguments{"localhost/test"} + command);
  }
  std::string in_container(const std::string& volume,
                           const std::string& script) const {  // NOLINT(modernize-use-nodiscard)
    return must_run(container({"-v", volume + ":/data"}, {"/bin/sh", "-c", script}));
  }
};

TEST_F(ContainerTest, PodmanGivesAContainerItsOwnCopy) {
  make_image();
  must_run(
      podman({"volume", "create", "--driver", "varve", "-o", "size=512M", "-o", "fs=xfs", "pg"}));
  in_container("pg", "echo nightly >/data/table");
  EXPECT_FALSE(file_exists(scratch.path("state/mounts/pg")));
  command("commit", {"pg", "--label", "nightly"});
  must_run(podman({"volume", "create", "--driver", "varve", "-o", "from=pg@nightly", "test"}));
  EXPECT_EQ(in_container("test", "cat /data/table; echo changed >/data/table"), "nightly\n");
  EXPECT_EQ(in_container("pg", "cat /data/table"), "nightly\n");

  must_run(podman({"volume", "create", "--driver", "varve", "-o", "from=pg@nightly", "-o",
                   "size=4G", "large"}));
  EXPECT_TRUE(says(in_container("large", "df -h /data"), "3.9G"));
  EXPECT_TRUE(
      says(run(podman({"volume", "create", "--driver", "varve", "-o", "colour=red", "bad"})).err,
           "'colour'"));
  must_run(podman({"volume", "rm", "test", "large", "pg"}));
  EXPECT_EQ(volume_count(), 1);
}

TEST_F(ContainerTest, TheBenchmarkTimesACopy) {
  EXPECT_TRUE(says(must_run({source_path("bench/run"), "containers", "--varve", varve_program(),
                             "--dir", scratch.path(), "--size=2M", "--repeats=1"}),
                   "64 MiB"));
}

TEST_F(ContainerTest, AServerRunsUnderTheDefaultProfile) {
  const std::string shared = scratch.path("shared");
  std::filesystem::create_directory(shared);
  must_run({"bash", "-c",
            R"(cp "$0" "$1/bin/varve"; ldd "$0" | grep -o '/[^ ]*' | xargs cp --parents -t "$1")",
            varve_program(), scratch.path("rootfs")});
  make_image();
  Process served(container(
      {"-v", shared + ":/data"},
      {"/bin/varve", "serve", "/data/store", "--create", "disk:8M", "--unix", "/data/socket"}));
  ASSERT_TRUE(eventually([&] { return !served.running() || says(served.err(), "ready"); }));
  EXPECT_TRUE(says(served.err(), "using epoll and threads: io_uring is"));
  NbdClient(fmt::format("nbd+unix:///disk?socket={}/socket", shared)).write(0, noise(kMiB, 1));
  served.signal(SIGTERM);
  const Outcome stopped = served.wait();
  EXPECT_EQ(stopped.status, 0) << stopped;
  EXPECT_TRUE(same_bytes(varve_ok({"export", shared + "/store", "disk", "-"}).substr(0, kMiB),
                         noise(kMiB, 1)));
}

}  // namespace
}  // namespace varve::test
