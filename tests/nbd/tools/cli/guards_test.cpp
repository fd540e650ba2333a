// Wrong usage, and paths that are not what a command needs.

#include <fmt/core.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <array>
#include <filesystem>
#include <thread>

#include "tests/nbd/tools/cli/program_test.h"
#include "tests/support/loop_device.h"

namespace varve::test {
namespace {

class GuardsTest : public ProgramTest {
 protected:
  void expect_format_needs_force(std::string_view contents) const {
    const std::string before = read_file(store);
    EXPECT_TRUE(refused(attempt("format", {"--size", "32M"}), contents));
    EXPECT_TRUE(refused(attempt("format", {"--size", "1k", "--force"}), ""));
    EXPECT_TRUE(same_bytes(read_file(store), before));
    text("format", {"--size", "32M", "--force"});
    EXPECT_EQ(json("list").at("volumes"), Json::array());
    EXPECT_EQ(run({"blkid", "--probe", store}).out, "");
  }

  void make_ext4() const {
    make_sparse_file(store, 32 * kMiB);
    must_run({"mkfs.ext4", "-q", store});
  }
};

TEST_F(GuardsTest, WrongUsageExitsWithTwoAndTouchesNothing) {
  const std::vector<std::pair<Arguments, std::string>> mistakes{
      {{}, "--help"},
      {{"comit", store}, "'commit'"},
      {{"mirror", store}, "'mirror attach'"},
      {{"list"}, "STORE is required"},
      {{"list", store, "extra"}, "'extra'"},
      {{"list", store, "--all"}, "'--all'"},
      {{"list", store, "--", "--"}, "'--'"},
      {{"list", ""}, "empty"},
      {{"create", store, "--sise", "1G", "disk"}, "no option '--sise'"},
      {{"create", store, "--", "-x", "--size", "1G"}, "before the --"},
      {{"remove", store, "-1"}, "put -- before it"},
      {{"serve", store, "--tls-psk", "a", "--tls-certificates", "b"}, "excludes"},
      {{"format", store}, "--size"},
      {{"format", store, "--size"}, "--size needs a value"},
      {{"format", store, "--size", "0"}, "at least"},
      {{"format", store, "--size", "-1"}, "not a size"},
      {{"format", store, "--size", "1G", "--size", "2G"}, "twice"},
      {{"format", store, "--size", "1G", "--force=no"}, "takes no value"},
      {{"format", store, "--size", "1G", "--mirror", ""}, "empty"},
      {{"format", "nbd+unix:///?socket=" + store}, "not a URI"},
      {{"create", store, "disk"}, "--size is required"},
      {{"create", store, "a@b", "--size", "1G"}, "'@'"},
      {{"create", store, "a\nb\xff", "--size", "1G"}, R"('a\x0ab\xff')"},
      {{"create", store, std::string(129, 'a'), "--size", "1G"}, "128"},
      {{"create", store, "a", "--size", "1G", "--compress", "rar"}, "zstd"},
      {{"resize", store, "", "--size", "1G"}, "empty"},
      {{"commit", store, "disk", "--label", "7"}, "label"},
      {{"commit", store, "disk", "--label", "--sync"}, "--label: this option needs a value"},
      {{"commit", store, "disk", "--epoch", "-1"}, "not an epoch"},
      {{"commit", store, "disk", "--flush-only", "--sync"}, "--flush-only"},
      {{"slip", store, "disk"}, "--epoch is required"},
      {{"drop", store, "disk"}, "disk@7"},
      {{"set", store, "disk"}, "nothing to set"},
      {{"set", store, "disk", "--keep", "10"}, "last=10"},
      {{"serve", store, "--create", "disk"}, "VOLUME:SIZE"},
      {{"serve", store, "--create", "disk:5E"}, "at most"},
      {{"serve", store, "--memory", "256"}, "at least 16 MiB"},
      {{"serve", store, "--io", "fast"}, "buffered"},
      {{"serve", store, "--listen", "127.0.0.1:70000"}, "port"},
      {{"serve", store, "--listen", "0.0.0.0:0"}, "--insecure"},
      {{"serve", store, "--listen", ":0"}, "--insecure"}};
  for (const auto& [arguments, words] : mistakes) {
    const Outcome outcome = run_varve(arguments);
    EXPECT_TRUE(refused(outcome, words, 2));
    EXPECT_EQ(outcome.out, "");
  }
  EXPECT_FALSE(file_exists(store));
}

TEST_F(GuardsTest, FormatKeepsAStore) {
  make_store();
  expect_format_needs_force("a Varve store");
}

TEST_F(GuardsTest, FormatKeepsAFileSystem) {
  make_ext4();
  expect_format_needs_force("a file system (ext4)");
}

TEST_F(GuardsTest, FormatKeepsAPartitionTableOnADeviceOrWipesBothOfItsCopies) {
  VARVE_NEED_LOOP_DEVICES();
  make_sparse_file(store, 32 * kMiB);
  must_run({"sh", "-c", R"(echo label: gpt | sfdisk -q --no-tell-kernel "$0")", store});
  const LoopDevice device(store);
  const std::string image = std::exchange(store, device.path());
  EXPECT_TRUE(refused(attempt("format"), "a partition table (gpt)"));
  EXPECT_TRUE(refused(attempt("format", {"--size", "1G", "--force"}), "ask for less"));
  EXPECT_TRUE(has_words(read_file(image), "EFI PART"));
  EXPECT_EQ(json("format", {"--force"}).at("size_bytes"), 32 * kMiB);
  EXPECT_FALSE(has_words(read_file(image), "EFI PART"));
}

TEST_F(GuardsTest, FormatKeepsOneByteAtTheEndOfAFileAndForceFreesTheOldContents) {
  write_file(store, zeroes(40 * kMiB) + "x");
  expect_format_needs_force("holds data");
  EXPECT_LT(allocated_bytes(store), 8 * kMiB);
  EXPECT_EQ(std::filesystem::file_size(store), 32 * kMiB);
}

TEST_F(GuardsTest, FormatTakesAllOfABlankFile) {
  write_file(store, zeroes(20 * kMiB));
  EXPECT_EQ(text("format"), "Formatted a store of 20 MiB.\n");
  EXPECT_EQ(json("format", {"--force", "--segment-size", "512k"}).at("segment_bytes"), 512 * kKiB);
}

TEST_F(GuardsTest, NeitherAMountedDeviceNorItsFileIsEverWritten) {
  VARVE_NEED_LOOP_DEVICES();
  make_ext4();
  const LoopDevice device(store);
  const Mount mount(device.path(), scratch.path("mount"));
  EXPECT_TRUE(refused(run_varve({"format", device.path(), "--force"}), "mounted"));
  EXPECT_TRUE(refused(attempt("format", {"--force"}), device.path()));
  EXPECT_TRUE(refused(run_varve({"list", device.path()}), "ext4"));
  EXPECT_TRUE(has_words(run({"blkid", "--probe", store}).out, "ext4"));
}

TEST_F(GuardsTest, AFileUnderALoopDeviceIsRefusedEvenIfTheKernelShowsAnotherPath) {
  VARVE_NEED_LOOP_DEVICES();
  std::filesystem::create_directory(scratch.path("real"));
  const std::string image = scratch.path("real/image");
  make_sparse_file(image, 32 * kMiB);
  std::optional<Mount> other_way(std::in_place, scratch.path("real"), scratch.path("way"), "bind");
  const LoopDevice device(other_way->path("image"));
  other_way.reset();
  EXPECT_TRUE(refused(run_varve({"format", image, "--force"}), device.path()));
}

TEST_F(GuardsTest, AStoreThatIsServedIsNeverFormatted) {
  make_store();
  serve();
  EXPECT_TRUE(refused(attempt("format", {"--force"}), "being served"));
  EXPECT_EQ(json("list").at("volumes").size(), 1);
}

TEST_F(GuardsTest, ARefusedFormatLeavesNothingBehind) {
  const std::string mirror = scratch.path("mirror");
  for (const Arguments& options :
       std::vector<Arguments>{{"--size", "1M", "--mirror", mirror},
                              {"--size", "7E", "--mirror", mirror},
                              {"--size", "1G", "--segment-size", "300k"},
                              {"--size", "1G", "--mirror", store},
                              {"--size", "1G", "--mirror", scratch.path("no/folder")}}) {
    EXPECT_TRUE(refused(attempt("format", options), ""));
    EXPECT_TRUE(std::filesystem::is_empty(scratch.path()));
  }
  write_file(store, "precious");
  write_file(mirror, "");
  EXPECT_TRUE(refused(attempt("format", {"--size", "1M", "--mirror", mirror, "--force"}), ""));
  EXPECT_EQ(read_file(store) + read_file(mirror), "precious");
  EXPECT_EQ(json("format", {"--size", "32M", "--mirror", mirror, "--force"})["copies"].size(), 2);
}

TEST_F(GuardsTest, APathThatIsNoStoreGetsItsCause) {
  const auto expect_refusal = [this](std::string_view words) {
    EXPECT_TRUE(refused(attempt("list"), words));
    EXPECT_TRUE(refused(attempt("commit", {"disk"}), words));
    EXPECT_TRUE(refused(attempt("serve", {"--unix", scratch.path("socket")}), words));
    std::filesystem::remove(store);
  };
  expect_refusal("varve format");
  std::filesystem::create_directory(store);
  expect_refusal("directory");
  ASSERT_EQ(::mkfifo(store.c_str(), 0600), 0);
  expect_refusal("special file");
  write_file(store, "");
  expect_refusal("not a Varve store");
  write_file(store, noise(2 * kMiB, 1));
  expect_refusal("not a Varve store");
  make_store();
  std::filesystem::resize_file(store, 20 * kMiB);
  expect_refusal("truncated");
}

TEST_F(GuardsTest, ASuperblockThatSurvivedMkfsDoesNotOpenTheFileSystemForWriting) {
  make_store();
  const std::string superblocks = read_file(store).substr(kMiB, 8192);
  must_run({"mkfs.ext4", "-qF", store});
  const std::string image = read_file(store).replace(kMiB, 8192, superblocks);
  write_file(store, image);
  EXPECT_TRUE(refused(attempt("commit", {"disk"}), "ext4"));
  EXPECT_TRUE(refused(attempt("serve", {"--unix", scratch.path("s"), "--create", "d:1M"}), "ext4"));
  EXPECT_TRUE(same_bytes(read_file(store), image));
}

TEST_F(GuardsTest, ServeCreateKeepsAFileThatHasData) {
  write_file(store, "precious");
  EXPECT_TRUE(refused(attempt("serve", {"--unix", scratch.path("s"), "--create", "d:1M"}), "data"));
  EXPECT_EQ(read_file(store), "precious");
}

TEST_F(GuardsTest, CommandsWorkWhereIoUringIsDenied) {
  std::thread([this] {
    // Only this thread, and the programs that it starts, get the filter.
    std::array<sock_filter, 4> filter{{{BPF_LD | BPF_W | BPF_ABS, 0, 0, offsetof(seccomp_data, nr)},
                                       {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, SYS_io_uring_setup},
                                       {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ERRNO | EPERM},
                                       {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ALLOW}}};
    const sock_fprog program{filter.size(), filter.data()};
    ASSERT_EQ(::prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    ASSERT_EQ(::prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program), 0);
    make_store();
    EXPECT_EQ(attempt("commit", {"disk"}).status, 0);
  }).join();
  EXPECT_EQ(attempt("stat", {"disk@1"}).status, 0);
}

TEST_F(GuardsTest, OutputThatIsLostIsAFailureAndClosedOutputIsHarmless) {
  make_store();
  const auto in_shell = [this](const char* line) {
    return run({"sh", "-c", line, varve_program(), store});
  };
  EXPECT_TRUE(refused(in_shell(R"("$0" list "$1" >/dev/full)"), "output"));
  EXPECT_EQ(in_shell(R"("$0" commit "$1" nothing <&- >&- 2>&-)").status, 1);
  EXPECT_EQ(json("check").at("damage_found"), 0);
}

}  // namespace
}  // namespace varve::test
