// A store with no room left always has a way out, whether its own size or its host is the limit.

#include <cerrno>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

enum class Then : std::uint8_t { running, killed };

std::string name_of(const ::testing::TestParamInfo<Then>& then) {
  return then.param == Then::killed ? "Killed" : "Running";
}

/// The volume starts with a range that two snapshots hold in different versions. The rest is
/// filled.
class FullStoreTest : public SystemTest, public ::testing::WithParamInterface<Then> {
 protected:
  static constexpr std::uint64_t kHeldBytes = 24 * kMiB;
  static constexpr std::uint64_t kStepBytes = 256 * kKiB;
  static constexpr std::uint64_t kRoomBytes = 192 * kMiB;

  virtual void serve_with_little_room() { serve(kRoomBytes, kGiB); }

  void SetUp() override {
    serve_with_little_room();
    if (IsSkipped()) return;
    for (const std::uint64_t epoch : {1U, 2U}) {
      connect().write(0, noise(kHeldBytes, epoch));
      commit();
    }
    ASSERT_NO_FATAL_FAILURE(fill());
    if (GetParam() == Then::killed) kill_and_restart();
  }

  /// Writes until there is no room even for a small write, and flushes.
  void fill() {
    NbdClient client = connect();
    const std::size_t quiet_log = server().log().size();
    int error = 0;
    for (filled_end = kHeldBytes; filled_end < 2 * kRoomBytes; filled_end += kStepBytes) {
      error = client.try_write(filled_end, noise(kStepBytes, filled_end));
      if (error != 0) break;
      if (warned_at == 0 && server().log().find("warning: ", quiet_log) != std::string::npos) {
        warned_at = filled_end;
      }
    }
    ASSERT_EQ(error, ENOSPC);
    error = 0;
    for (std::uint64_t at = kGiB / 2; error == 0 && at < kGiB; at += 4 * kKiB) {
      error = client.try_write(at, noise(4 * kKiB, at));
    }
    ASSERT_EQ(error, ENOSPC);
    ASSERT_EQ(client.try_flush(), 0);
  }

  void expect_the_filling_in(const std::string& name) const {
    NbdClient client = connect(name);
    for (std::uint64_t at = kHeldBytes; at < filled_end; at += kStepBytes) {
      ASSERT_TRUE(same_bytes(client.read(at, kStepBytes), noise(kStepBytes, at))) << "at " << at;
    }
  }

  void expect_writing_to_resume() const {
    NbdClient client = connect();
    const std::string data = noise(kHeldBytes / 3, 3);
    ASSERT_TRUE(eventually([&] { return client.try_write(filled_end, data) == 0; },
                           std::chrono::seconds(30)));
    client.flush();
    EXPECT_TRUE(same_bytes(client.read(filled_end, data.size()), data));
    EXPECT_TRUE(same_bytes(client.read(0, kHeldBytes), noise(kHeldBytes, 2)));
    command("check");
  }

  void warned_early_and_reads() const {
    EXPECT_NE(warned_at, 0) << "the log has no warning";
    EXPECT_LE(warned_at + kRoomBytes / 32, filled_end) << "the warning came late";
    expect_the_filling_in("disk");
    EXPECT_TRUE(same_bytes(connect("disk@1").read(0, kHeldBytes), noise(kHeldBytes, 1)));
    connect().flush();
    stop_and_restart();
    command("check");
  }

  void trim_frees() const {
    connect().trim(kHeldBytes, filled_end - kHeldBytes);
    expect_writing_to_resume();
  }

  void abort_frees() const {
    command("abort", {"disk", "--force"});
    EXPECT_TRUE(same_bytes(connect().read(kHeldBytes, kMiB), zeroes(kMiB)));
    expect_writing_to_resume();
  }

  void commit_and_drop_free() const {
    const std::string full = commit();
    command("drop", {"disk@1"});
    command("drop", {"disk@2"});
    expect_writing_to_resume();
    expect_the_filling_in(full);
  }

  std::uint64_t filled_end = 0;
  /// How far the filling had come when the warning appeared.
  std::uint64_t warned_at = 0;
};

class FullHostTest : public FullStoreTest {
  void serve_with_little_room() override {
    VARVE_NEED_LOOP_DEVICES();
    const std::string image = scratch.path("host.ext4");
    make_sparse_file(image, kRoomBytes);
    must_run({"mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-N", "64", image});
    host_device = std::make_unique<LoopDevice>(image);
    host_mount = std::make_unique<Mount>(host_device->path(), scratch.path("host"));
    store = host_mount->path("store");
    serve(kGiB, kGiB);
  }
};

TEST_P(FullStoreTest, WarnedEarlyAndStillReads) { warned_early_and_reads(); }
TEST_P(FullStoreTest, TrimLetsWritingResume) { trim_frees(); }
TEST_P(FullStoreTest, AbortLetsWritingResume) { abort_frees(); }
TEST_P(FullStoreTest, CommitAndDropLetWritingResume) { commit_and_drop_free(); }

TEST_P(FullHostTest, WarnedEarlyAndStillReads) { warned_early_and_reads(); }
TEST_P(FullHostTest, TrimLetsWritingResume) { trim_frees(); }
TEST_P(FullHostTest, AbortLetsWritingResume) { abort_frees(); }
TEST_P(FullHostTest, CommitAndDropLetWritingResume) { commit_and_drop_free(); }

INSTANTIATE_TEST_SUITE_P(, FullStoreTest, ::testing::Values(Then::running, Then::killed), name_of);
INSTANTIATE_TEST_SUITE_P(, FullHostTest, ::testing::Values(Then::running, Then::killed), name_of);

}  // namespace
}  // namespace varve::test
