// The C library, through its public header and on real servers.

#include <sys/time.h>

#include <fstream>
#include <future>
#include <random>

#include "tests/nbd/client/group_test.h"
#include "tests/support/authority.h"
#include "varve/varve.h"

namespace varve::test {
namespace {

using DiskHandle = std::unique_ptr<varve_disk, decltype(&varve_close)>;

::testing::AssertionResult works(varve_status status) {
  if (status == VARVE_OK) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << status << ": " << varve_error();
}

::testing::AssertionResult fails(varve_status status, varve_status expected,
                                 std::string_view words) {
  if (status == expected && std::string_view(varve_error()).find(words) != std::string::npos) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << status << ": " << varve_error();
}

int list_change(void* list, const varve_change* change) {
  *static_cast<std::string*>(list) += std::to_string(change->member) + change->volume +
                                      (change->is_zero != 0 ? " hole " : " data ") +
                                      std::to_string(change->offset) + '+' +
                                      std::to_string(change->length) + ';';
  return 0;
}

class CLibraryTest : public GroupTest {
 protected:
  void SetUp() override { ASSERT_TRUE(works(varve_connect(sites[0].path.c_str(), 0, &store))); }
  void TearDown() override {
    varve_disconnect(store);
    varve_group_close(all);
  }

  DiskHandle open_disk(const char* name, std::uint32_t flags = 0) const {
    varve_disk* disk = nullptr;
    EXPECT_TRUE(works(varve_open(store, name, flags, &disk)));
    return {disk, varve_close};
  }
  void put_text(const char* name, const std::string& text, std::uint64_t offset = 0) const {
    EXPECT_TRUE(works(varve_write(open_disk(name).get(), text.data(), text.size(), offset)));
  }
  std::string get_text(const char* name, std::size_t length = 4) const {
    std::string text(length, '?');
    EXPECT_TRUE(works(varve_read(open_disk(name).get(), text.data(), length, 0)));
    return text;
  }
  void reconnect(const std::string& address, std::uint32_t timeout_ms = 0) {
    varve_disconnect(store);
    ASSERT_TRUE(works(varve_connect(address.c_str(), timeout_ms, &store)));
  }
  void open_group() {
    const std::string uri = sites[2].server->uri();
    const std::array addresses{sites[0].path.c_str(), sites[1].server->socket().c_str(),
                               uri.c_str()};
    const std::array names{"disk", "disk", "disk"};
    ASSERT_TRUE(works(varve_group_open(addresses.data(), names.data(), kMembers, 0, &all)));
  }

  varve_store* store = nullptr;
  varve_group* all = nullptr;
};

TEST_F(CLibraryTest, ItDrivesTheEpochsOfAShard) {
  ASSERT_TRUE(works(varve_create(store, "data", kMiB, nullptr, "zstd:9")));
  put_text("data", "one.");
  put_text("data+3", "tri.");
  put_text("data+5", "five");
  varve_info info{};
  ASSERT_TRUE(works(varve_stat(store, "data", &info, sizeof info)));
  EXPECT_EQ((std::array{info.hce, info.staging, info.last_intent_log, info.size_bytes,
                        info.logical_bytes}),
            (std::array<std::uint64_t, 5>{0, 1, 5, kMiB, 4}));

  std::uint64_t epoch = 0;
  EXPECT_TRUE(works(varve_flush(store, "data", 5)));
  EXPECT_TRUE(works(varve_commit(store, "data", 0, "first", 0, &epoch)));
  EXPECT_EQ(epoch, 1);
  EXPECT_TRUE(works(varve_abort(store, "data", 5, 0)));
  EXPECT_TRUE(works(varve_commit(store, "data", 6, nullptr, VARVE_SYNC, nullptr)));
  EXPECT_EQ(get_text("data@first") + get_text("data@6"), "one.tri.");
  std::string changes;
  EXPECT_TRUE(works(varve_diff(store, "data@1", "data@6", list_change, &changes)));
  EXPECT_EQ(changes, "0data data 0+512;");

  EXPECT_TRUE(works(varve_clone(store, "data@6", "twin", nullptr)));
  EXPECT_TRUE(works(varve_rollback(store, "data", 1, 0)));
  EXPECT_EQ(get_text("data") + get_text("twin"), "one.tri.");
  EXPECT_TRUE(works(varve_slip(store, "data", 6)));
  EXPECT_EQ(sites[0].epochs("data"), std::vector<std::uint64_t>{6});
  EXPECT_TRUE(works(varve_remove(store, "twin", 0)));
}

TEST_F(CLibraryTest, ManyRequestsInFlightMatchAModel) {
  const DiskHandle disk = open_disk("disk");
  std::string model = zeroes(4 * kMiB);
  std::mt19937_64 random(1);
  for (std::uint64_t round = 0; round < 12; ++round) {
    std::deque<std::string> buffers;
    std::vector<std::uint64_t> requests;
    const std::size_t longest = round % 3 == 0 ? 3 * kMiB / 2 : 20'000;
    for (std::size_t at = 0, length = 0; at < model.size(); at += length) {
      length = std::min(random() % longest, model.size() - at);
      std::uint64_t& request = requests.emplace_back();
      const std::string& data = buffers.emplace_back(
          random() % 4 == 0 ? zeroes(length) : compressible(length, at + round));
      model.replace(at, length, data);
      ASSERT_TRUE(works(data == zeroes(length)
                            ? varve_start_zero(disk.get(), length, at, &request)
                            : varve_start_write(disk.get(), data.data(), length, at, &request)));
    }
    std::ranges::shuffle(requests, random);
    for (const std::uint64_t request : requests)
      ASSERT_TRUE(works(varve_finish(disk.get(), request)));

    std::string found(model.size(), '?');
    requests.clear();
    for (std::size_t at = 0, length = 0; at < model.size(); at += length) {
      length = std::min(random() % longest, model.size() - at);
      ASSERT_TRUE(
          works(varve_start_read(disk.get(), &found[at], length, at, &requests.emplace_back())));
    }
    for (const std::uint64_t request : requests)
      ASSERT_TRUE(works(varve_finish(disk.get(), request)));
    ASSERT_TRUE(same_bytes(found, model));
  }
  ASSERT_TRUE(works(varve_sync(disk.get())));
  sites[0].server->kill();
  sites[0].server->start();
  EXPECT_TRUE(same_bytes(sites[0].read("disk"), model));
  EXPECT_TRUE(fails(varve_sync(disk.get()), VARVE_DISCONNECTED, "lost"));
  EXPECT_TRUE(works(varve_flush(store, "disk", 0)));
}

TEST_F(CLibraryTest, AnExplicitModeDecidesHowDataIsStored) {
  const DiskHandle disk = open_disk("disk");
  const std::string data = compressible(kMiB, 1);
  const auto stored_bytes = [&] {
    EXPECT_TRUE(works(varve_write(disk.get(), data.data(), data.size(), 0)));
    varve_info info{};
    EXPECT_TRUE(works(varve_stat(store, "disk", &info, sizeof info)));
    return info.stored_bytes;
  };
  EXPECT_LT(stored_bytes(), kMiB * 3 / 4);
  sites[0].ok("set", {"disk", "--compress", "none"});
  EXPECT_TRUE(eventually([&] { return stored_bytes() >= kMiB; }));
}

TEST_F(CLibraryTest, AChunkThatIsDamagedOnItsWayIsRefusedByWhoeverGetsIt) {
  const std::string data = noise(5000, 1) + "MARK" + noise(5000, 2);
  put_text("disk", data);
  reconnect(relays[0].socket());
  relays[0].garble("MARK");
  const DiskHandle disk = open_disk("disk");
  std::array<char, 4> start{};
  EXPECT_TRUE(
      fails(varve_read(disk.get(), start.data(), 4, 0), VARVE_CORRUPT, "damaged in transit"));
  EXPECT_NE(varve_write(disk.get(), data.data(), data.size(), kMiB), VARVE_OK);
  EXPECT_TRUE(works(varve_read(disk.get(), start.data(), 4, kMiB)));
  EXPECT_EQ(start, (std::array<char, 4>{}));
}

TEST_F(CLibraryTest, ARefusedWriteFailsAloneAndSpoilsTheSync) {
  const DiskHandle disk = open_disk("disk+1");
  sites[0].ok("commit", {"disk"});
  std::uint64_t request = 0;
  ASSERT_TRUE(works(varve_start_write(disk.get(), "late", 4, 0, &request)));
  EXPECT_TRUE(fails(varve_sync(disk.get()), VARVE_NOT_PERMITTED, "closed"));
  EXPECT_TRUE(fails(varve_finish(disk.get(), request), VARVE_NOT_PERMITTED, "closed"));
  EXPECT_TRUE(fails(varve_finish(disk.get(), request), VARVE_INVALID, "finished already"));
  EXPECT_TRUE(works(varve_read(disk.get(), &request, sizeof request, 0)));

  sites[0].ok("set", {"disk", "--exclusive", "on"});
  const DiskHandle reader = open_disk("disk", VARVE_READ_ONLY);
  EXPECT_EQ(varve_write(reader.get(), "x", 1, 0), VARVE_NOT_PERMITTED);
}

TEST_F(CLibraryTest, ItDrivesAGroup) {
  ASSERT_NO_FATAL_FAILURE(open_group());
  std::uint64_t epoch = 0;
  for (const Site& site : sites) site.write("disk+2", 0, "two.");
  sites[1].write("disk+3", 1024, "tri.");
  sites[2].write("disk+4", 0, "four");
  EXPECT_TRUE(works(varve_group_flush(all, 4)));
  EXPECT_TRUE(works(varve_group_abort(all, 4, 0)));
  EXPECT_TRUE(works(varve_group_commit(all, 2, "both", &epoch)));
  EXPECT_TRUE(works(varve_group_commit(all, 0, nullptr, &epoch)));
  EXPECT_EQ(epoch, 3);
  std::string changes;
  EXPECT_TRUE(works(varve_group_diff(all, 2, 3, list_change, &changes)));
  EXPECT_EQ(changes, "1disk data 1024+512;");
  EXPECT_TRUE(works(varve_group_rollback(all, 2, 0)));
  EXPECT_TRUE(works(varve_group_slip(all, 3)));

  sites[1].server->kill();
  EXPECT_NE(varve_group_commit(all, 0, nullptr, nullptr), VARVE_OK);
  EXPECT_NE(std::string(varve_error()).find(sites[1].server->socket()), std::string::npos);
  sites[1].server->start();
  EXPECT_TRUE(works(varve_group_recover(all, &epoch)));
  varve_info info{};
  ASSERT_TRUE(works(varve_group_stat(all, &info, sizeof info)));
  EXPECT_EQ((std::array{epoch, info.hce, info.staging, info.size_bytes, info.logical_bytes}),
            (std::array<std::uint64_t, 5>{3, 3, 4, 12 * kMiB, 12}));
  // It holds no claim between its calls.
  EXPECT_EQ(group("commit", {"--timeout", "1s"}).at("epoch"), 4);
}

TEST_F(CLibraryTest, AWaitEndsAtTheNextCommit) {
  ASSERT_NO_FATAL_FAILURE(open_group());
  std::uint64_t own = 9;
  std::uint64_t shared = 9;
  EXPECT_TRUE(fails(varve_wait(store, "disk", 0, 30, &own), VARVE_TIMEOUT, "within 30 ms"));
  EXPECT_EQ(own, 0);
  auto alone = std::async(std::launch::async, varve_wait, store, "disk", 0, -1, &own);
  auto together = std::async(std::launch::async, varve_group_wait, all, 0, -1, &shared);
  for (const Site& site : sites) site.ok("commit", {"disk"});
  EXPECT_EQ(alone.get(), VARVE_OK);
  group("commit");
  EXPECT_EQ(together.get(), VARVE_OK);
  EXPECT_EQ((std::array{own, shared}), (std::array<std::uint64_t, 2>{1, 2}));
}

TEST_F(CLibraryTest, BadArgumentsGiveAStatusAndAMessage) {
  varve_store* other = store;
  varve_disk* none = nullptr;
  varve_info info{};
  const std::string huge(kMiB, 'x');
  EXPECT_TRUE(fails(varve_connect(nullptr, 0, &other), VARVE_INVALID, "'address'"));
  EXPECT_EQ(other, nullptr);
  EXPECT_TRUE(fails(varve_connect("/no/such", 0, &other), VARVE_NOT_FOUND, "/no/such"));
  EXPECT_TRUE(fails(varve_connect(Site().path.c_str(), 0, &other), VARVE_IO, "varve serve"));
  EXPECT_TRUE(fails(varve_connect(uris[0].c_str(), 0, &other), VARVE_INVALID, "names the export"));
  EXPECT_TRUE(fails(varve_connect(uris[0].c_str(), 1, &other), VARVE_INVALID, "500 ms"));
  EXPECT_TRUE(fails(varve_create(nullptr, "a", 1, nullptr, nullptr), VARVE_INVALID, "'store'"));
  EXPECT_TRUE(fails(varve_create(store, "disk", 1, nullptr, nullptr), VARVE_EXISTS, "exists"));
  EXPECT_TRUE(fails(varve_create(store, "a", 1, nullptr, "zip"), VARVE_INVALID, "'zip'"));
  for (const char* name :
       {static_cast<const char*>(nullptr), "", "a@b", "\xff", "a\n", huge.c_str()}) {
    EXPECT_EQ(varve_create(store, name, 1, nullptr, nullptr), VARVE_INVALID);
    EXPECT_EQ(varve_commit(store, name, 0, nullptr, 0, nullptr), VARVE_INVALID);
    EXPECT_EQ(varve_clone(store, "disk@1", name, nullptr), VARVE_INVALID);
  }
  EXPECT_TRUE(fails(varve_commit(store, "disk", 0, "\xff", 0, nullptr), VARVE_INVALID, "\\xff"));
  EXPECT_TRUE(fails(varve_commit(store, "disk", UINT64_MAX, nullptr, 0, nullptr), VARVE_INVALID,
                    "too far"));
  EXPECT_TRUE(fails(varve_abort(store, "disk", 0, VARVE_SYNC), VARVE_INVALID, "flags"));
  EXPECT_TRUE(fails(varve_stat(store, "disk", &info, 8), VARVE_INVALID, "sizeof"));
  EXPECT_TRUE(
      fails(varve_diff(store, "disk@1", "disk", nullptr, nullptr), VARVE_INVALID, "'callback'"));
  EXPECT_TRUE(fails(varve_open(store, "typo", 0, &none), VARVE_NOT_FOUND, "'typo'"));
  EXPECT_TRUE(fails(varve_open(store, "disk@7", 0, &none), VARVE_NOT_FOUND, "no snapshot"));
  EXPECT_TRUE(fails(varve_open(store, "disk+99999999", 0, &none), VARVE_INVALID, "too far"));
  EXPECT_TRUE(fails(varve_read(nullptr, &info, 1, 0), VARVE_INVALID, "'disk'"));

  const DiskHandle disk = open_disk("disk");
  EXPECT_TRUE(fails(varve_write(disk.get(), nullptr, 1, 0), VARVE_INVALID, "'buffer'"));
  EXPECT_TRUE(fails(varve_read(disk.get(), &info, SIZE_MAX, 1), VARVE_INVALID, "past the end"));
  EXPECT_TRUE(fails(varve_start_zero(disk.get(), 1, 0, nullptr), VARVE_INVALID, "'request'"));
  EXPECT_TRUE(works(varve_write(disk.get(), nullptr, 0, varve_size(disk.get()))));
  const std::array<const char*, 1> nobody{};
  EXPECT_TRUE(
      fails(varve_group_open(nobody.data(), nullptr, SIZE_MAX, 0, &all), VARVE_INVALID, "1 to 64"));
  EXPECT_TRUE(fails(varve_group_open(nobody.data(), nullptr, 1, 0, &all), VARVE_INVALID, "null"));
  EXPECT_TRUE(fails(varve_group_slip(nullptr, 1), VARVE_INVALID, "'group'"));
  EXPECT_EQ(sites[0].ok("list").at("volumes").size(), 1);
}

TEST_F(CLibraryTest, ItLeavesSignalsToTheProgramAlsoOverTls) {
  const Authority authority(sites[0].scratch.path("pki"));
  const std::string client = authority.add_client("alice");
  sites[0].serve({"--tls-certificates", authority.folder(), "--listen", "127.0.0.1:0"});
  const auto handling = [] {
    std::string lines;
    std::ifstream status("/proc/thread-self/status");
    for (std::string line; std::getline(status, line);) {
      if (line.starts_with("SigBlk") || line.starts_with("SigIgn")) lines += line;
    }
    return lines;
  };
  ASSERT_NE(std::signal(SIGPIPE, SIG_DFL), SIG_ERR);
  struct sigaction tick{};
  tick.sa_handler = [](int) {};
  ASSERT_EQ(::sigaction(SIGALRM, &tick, nullptr), 0);
  const std::string before = handling();
  const itimerval often{{0, 500}, {0, 500}};
  const itimerval never{};

  const std::string uri = "nbds://localhost:" + sites[0].port() + "?tls-certificates=" + client;
  const std::string data = noise(4 * kMiB, 1);
  ::setitimer(ITIMER_REAL, &often, nullptr);
  reconnect(uri);
  put_text("disk", data);
  EXPECT_TRUE(same_bytes(get_text("disk", data.size()), data));
  const DiskHandle disk = open_disk("disk");
  ::setitimer(ITIMER_REAL, &never, nullptr);
  sites[0].server->kill();
  EXPECT_EQ(varve_write(disk.get(), data.data(), data.size(), 0), VARVE_DISCONNECTED);
  EXPECT_EQ(handling(), before);
}

TEST_F(CLibraryTest, RequestsGoOnWhileTheProgramDoesOtherWork) {
  const DiskHandle disk = open_disk("disk");
  const std::string data = noise(4 * kMiB, 1);
  std::uint64_t request = 0;
  ASSERT_TRUE(works(varve_start_write(disk.get(), data.data(), data.size(), 0, &request)));
  EXPECT_TRUE(eventually([&] { return sites[0].read("disk") == data; }));
  EXPECT_TRUE(works(varve_finish(disk.get(), request)));
}

TEST_F(CLibraryTest, AnOpenNamesTheHolderOfAnExclusiveVolume) {
  sites[0].ok("set", {"disk", "--exclusive", "on"});
  const NbdClient holder(sites[0].server->uri("+writer/other/disk"));
  varve_disk* disk = nullptr;
  EXPECT_TRUE(fails(varve_open(store, "disk", 0, &disk), VARVE_BUSY, "is exclusive, and"));
}

TEST_F(CLibraryTest, CancellingAThreadDoesNotEndTheProcess) {
  varve_status status = VARVE_OK;
  std::thread waiter([&] { status = varve_wait(store, "disk", 0, 200, nullptr); });
  EXPECT_EQ(::pthread_cancel(waiter.native_handle()), 0);
  waiter.join();
  EXPECT_EQ(status, VARVE_TIMEOUT);
}

TEST_F(CLibraryTest, AServerThatHangsIsGivenUpAfterTheTimeoutWhateverSignalsCome) {
  struct sigaction tick{};
  tick.sa_handler = [](int) {};
  ASSERT_EQ(::sigaction(SIGALRM, &tick, nullptr), 0);
  const itimerval often{{0, 50'000}, {0, 50'000}};
  const itimerval never{};
  reconnect(sites[0].path, 500);
  const DiskHandle disk = open_disk("disk");
  ::kill(sites[0].server->pid(), SIGSTOP);
  ::setitimer(ITIMER_REAL, &often, nullptr);
  EXPECT_TRUE(fails(varve_write(disk.get(), "x", 1, 0), VARVE_DISCONNECTED, "within 0.5 s"));
  EXPECT_TRUE(fails(varve_flush(store, "disk", 0), VARVE_DISCONNECTED, "within 0.5 s"));
  ::setitimer(ITIMER_REAL, &never, nullptr);
  ::kill(sites[0].server->pid(), SIGCONT);
}

}  // namespace
}  // namespace varve::test
