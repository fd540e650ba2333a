// A server under signals, short of descriptors, and on file systems that are not the usual kind.

#include <csignal>
#include <filesystem>
#include <list>

#include "tests/nbd/tools/cli/program_test.h"
#include "tests/support/loop_device.h"

namespace varve::test {
namespace {

class ServeConditionsTest : public ProgramTest {
 protected:
  [[nodiscard]] Arguments serve_line() const {
    return {varve_program(), "serve", store, "--unix", socket};
  }

  static bool becomes_ready(const Process& process) {
    return eventually([&] { return has_words(process.err(), "varve: ready"); });
  }

  std::string socket = scratch.path("own-socket");
  std::string uri = unix_uri(socket, "disk");
};

TEST_F(ServeConditionsTest, EveryStopSignalKeepsTheWritesThatWereNotFlushed) {
  make_store();
  for (const int number : {SIGHUP, SIGQUIT, SIGXCPU, SIGPWR}) {
    const std::string data = noise(4096, static_cast<std::uint64_t>(number));
    Process served(Arguments{"env", "--default-signal"} + serve_line());
    ASSERT_TRUE(becomes_ready(served));
    NbdClient client(uri);
    client.write(0, data);
    served.signal(number);
    EXPECT_EQ(served.wait().status, 0) << number;
    EXPECT_TRUE(same_bytes(read("disk", 0, data.size()), data)) << number;
  }
}

TEST_F(ServeConditionsTest, StraySignalsAndAHangUpUnderNohupChangeNothing) {
  make_store();
  Process served(Arguments{"nohup"} + serve_line());
  ASSERT_TRUE(becomes_ready(served));
  for (const int number : {SIGHUP, SIGUSR1, SIGUSR2, SIGPIPE, SIGALRM, SIGXFSZ, SIGIO, SIGRTMIN}) {
    served.signal(number);
    NbdClient(uri).write(0, "alive");
  }
  served.signal(SIGTERM);
  EXPECT_EQ(served.wait().status, 0);
}

TEST_F(ServeConditionsTest, ClientsCannotTakeTheDescriptorsThatCommandsNeed) {
  make_store();
  const Process served(Arguments{"prlimit", "--nofile=64"} + serve_line());
  ASSERT_TRUE(becomes_ready(served));
  std::list<NbdClient> clients;
  EXPECT_ANY_THROW(while (clients.size() < 64) clients.emplace_back(uri));
  EXPECT_TRUE(eventually([&] { return has_words(served.err(), "ulimit -n"); }));
  EXPECT_EQ(json("commit", {"disk"}).at("epoch"), 1);
  text("mirror attach", {scratch.path("mirror")});
}

TEST_F(ServeConditionsTest, WithNoDescriptorAtAllAClientIsHungUpOnAndTheNextIsServed) {
  make_store();
  const Process served(serve_line());
  ASSERT_TRUE(becomes_ready(served));
  const std::string pid = std::to_string(served.pid());
  int lowest_free = 0;
  while (std::filesystem::is_symlink("/proc/" + pid + "/fd/" + std::to_string(lowest_free))) {
    ++lowest_free;
  }
  must_run({"prlimit", "--pid", pid, "--nofile=" + std::to_string(lowest_free) + ":"});
  EXPECT_ANY_THROW(NbdClient{uri});
  must_run({"prlimit", "--pid", pid, "--nofile=256:"});
  NbdClient(uri).write(0, "served");
}

TEST_F(ServeConditionsTest, AStoreOnAReadOnlyMountIsServedReadOnlyWithWhatACrashLeft) {
  VARVE_NEED_LOOP_DEVICES();
  make_store();
  serve();
  write("disk", 0, "kept");
  text("flush", {"disk"});
  server->kill();
  const ScratchDir elsewhere;
  const Mount frozen(scratch.path(), elsewhere.path("frozen"), "bind,ro");
  store = frozen.path("store");

  Process served(serve_line() + Arguments{"--create", "other:1M"});
  ASSERT_TRUE(becomes_ready(served));
  EXPECT_TRUE(has_words(served.err(), "is on a read-only mount"));
  EXPECT_EQ(NbdClient(uri).read(0, 4), "kept");
  must_run({"nbdinfo", "--is", "read-only", uri});
  EXPECT_TRUE(refused(attempt("commit", {"disk"}), "read-only mount"));
  EXPECT_TRUE(has_words(text("stat"), "read-only mount"));
  EXPECT_EQ(json("check").at("damage_found"), 0);
  served.signal(SIGTERM);
  EXPECT_EQ(served.wait().status, 0);
}

TEST_F(ServeConditionsTest, AnImmutableFileAndAReadOnlyDeviceAreServedReadOnly) {
  VARVE_NEED_LOOP_DEVICES();
  const std::string image = scratch.path("image");
  make_sparse_file(image, 64 * kMiB);
  must_run({"mkfs.ext4", "-q", image});
  const LoopDevice host_device(image);
  const Mount host(host_device.path(), scratch.path("host"));
  store = host.path("store");
  make_store();
  write("disk", 0, "kept");
  must_run({"chattr", "+i", store});
  const LoopDevice device(store);

  for (const auto& [path, cause] :
       {std::pair{store, "is immutable"}, std::pair{device.path(), "is a read-only device"}}) {
    const ServerProcess served(path, socket);
    EXPECT_TRUE(has_words(served.log(), cause));
    EXPECT_EQ(NbdClient(uri).read(0, 4), "kept");
    must_run({"nbdinfo", "--is", "read-only", uri});
  }
}

TEST_F(ServeConditionsTest, FormatAndServeWarnOfAStoreInMemory) {
  VARVE_NEED_LOOP_DEVICES();
  enter_private_mount_namespace();
  std::filesystem::create_directory(scratch.path("memory"));
  must_run({"mount", "-t", "tmpfs", "tmpfs", scratch.path("memory")});
  store = scratch.path("memory/store");
  EXPECT_TRUE(has_words(attempt("format", {"--size", "32M"}).err, "is on tmpfs"));
  serve();
  EXPECT_TRUE(has_words(server->log(), "is on tmpfs"));
  server.reset();
  must_run({"umount", "--lazy", scratch.path("memory")});
}

TEST_F(ServeConditionsTest, AUnitPutsNoStoreOrMirrorInItsPrivateTemporaryFolder) {
  VARVE_NEED_LOOP_DEVICES();
  const std::string hidden = scratch.path("systemd-private-0-varve@main.service-x/tmp");
  std::filesystem::create_directories(hidden);
  const Mount temporary(hidden, scratch.path("tmp"), "bind");
  const Arguments unit{"env", "NOTIFY_SOCKET=" + scratch.path("notify")};
  const Arguments create{varve_program(), "serve",  temporary.path("store"), "--unix", socket,
                         "--create",      "disk:1M"};
  EXPECT_TRUE(refused(run(unit + create), "systemd deletes"));

  make_store();
  const Process served(unit + serve_line());
  ASSERT_TRUE(becomes_ready(served));
  EXPECT_TRUE(refused(attempt("mirror attach", {temporary.path("mirror")}), "systemd deletes"));
  EXPECT_TRUE(std::filesystem::is_empty(hidden));
  text("mirror attach", {scratch.path("mirror")});
}

TEST_F(ServeConditionsTest, CreateMakesNoStoreOnAMountPointWhoseFileSystemIsAbsent) {
  VARVE_NEED_LOOP_DEVICES();
  const std::string folder = scratch.path("big disk");
  std::filesystem::create_directory(folder);
  write_file(scratch.path("fstab"), "LABEL=big " + scratch.path("big\\040disk/ ext4 nofail 0 2\n"));
  enter_private_mount_namespace();
  must_run({"mount", "--bind", scratch.path("fstab"), "/etc/fstab"});
  store = folder + "/store";
  EXPECT_TRUE(refused(run(serve_line() + Arguments{"--create", "disk:1M"}), "is not mounted"));
  EXPECT_FALSE(file_exists(store));
  {
    const Mount big(folder, folder, "bind");
    const ServerProcess served(store, socket, {"--create", "disk:1M"});
    EXPECT_TRUE(file_exists(store));
  }
  must_run({"umount", "/etc/fstab"});
}

}  // namespace
}  // namespace varve::test
