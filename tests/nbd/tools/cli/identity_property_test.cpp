// Copies, moves, swaps, restores and opens the halves of mirrors in random order. No file may lose
// a snapshot unless it was told to, and no copy may change its original.
//
// --gtest_random_seed=N runs other seeds.

#include <fmt/core.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <random>
#include <set>

#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

struct StoreFile {
  /// It may show more, when it is the stale half of a mirror.
  std::set<std::string> labels;
  /// Files may change each other only within one family.
  int family = 0;
  /// Copies that have not been written yet may become a mirror of their own.
  bool is_fresh_copy = false;
};

bool may_mirror(const StoreFile& one, const StoreFile& other) {
  return one.family == other.family || (one.is_fresh_copy && other.is_fresh_copy);
}

class IdentityPropertyTest : public ProgramTest, public ::testing::WithParamInterface<int> {
 protected:
  void SetUp() override {
    for (const char* folder : {"x", "y"}) std::filesystem::create_directory(scratch.path(folder));
    std::filesystem::current_path(scratch.path());
    varve_ok({"format", "x/a", "--size", "16M", "--mirror", "x/b"});
    varve_ok({"create", "x/a", "disk", "--size", "1M"});
    files = {{"x/a", {}}, {"x/b", {}}};
  }
  void TearDown() override { std::filesystem::current_path("/"); }

  void step() {
    const std::string one = pick(files).first;
    const std::string other = pick(names_);
    const int choice = std::uniform_int_distribution(0, 19)(random_);
    if (choice < 7) {
      commit(one);
    } else if (choice < 8) {
      drop(one);
    } else if (choice < 9) {
      copy_folder(one.front());
    } else if (one == other) {
      operate(one, {"scrub", one});
    } else if (choice < 13) {
      copy_over(one, other, /*keeps_inode=*/choice != 9);
    } else if (choice < 17) {
      move_or_swap(one, other);
    } else {
      change_mirror(choice < 19 ? "attach" : "detach", one, other);
    }
  }

  void expect_nothing_lost(const std::string& path) {
    if (files.at(path).labels.empty()) return;
    Outcome shown = run_varve({"stat", path, "disk", "--json"});
    if (shown.status != 0) {
      EXPECT_TRUE(has_words(shown.err, "each written without the other"));
      must_run({"cp", "--sparse=always", path, "alone"});
      shown = run_varve({"stat", "alone", "disk", "--json"});
    }
    ASSERT_EQ(shown.status, 0) << shown;
    const Json shard = Json::parse(shown.out);
    std::set<std::string> lost = files.at(path).labels;
    for (const Json& snapshot : shard.at("snapshots")) lost.erase(snapshot.at("label"));
    EXPECT_TRUE(lost.empty()) << path << " has lost " << Json(lost);
  }

  std::map<std::string, StoreFile> files;
  std::string history;

 private:
  template <typename Range>
  typename Range::value_type pick(const Range& range) {
    const auto last = static_cast<std::ptrdiff_t>(range.size()) - 1;
    return *std::next(range.begin(),
                      std::uniform_int_distribution<std::ptrdiff_t>(0, last)(random_));
  }

  bool operate(const std::string& path, const Arguments& command) {
    std::map<std::string, std::string> before;
    for (const auto& [name, file] : files) before[name] = head_of(name);
    const Outcome outcome = run_varve(command);
    history += fmt::format("varve {}: {} {}\n", Json(command).dump(), outcome.status, outcome.err);
    EXPECT_LE(outcome.status, 1);

    const StoreFile opened = files.at(path);
    for (auto& [name, file] : files) {
      if (head_of(name) == before.at(name)) continue;
      const bool is_named = std::ranges::count(command, name) > 0;
      EXPECT_TRUE(is_named || may_mirror(file, opened)) << path << " has changed " << name;
      expect_nothing_lost(name);
      file.family = opened.family;
      file.is_fresh_copy = false;
    }
    return outcome.status == 0;
  }

  /// A half that is being brought up to date leaves its snapshots to the whole one.
  void hand_over_from_unfinished(const std::string& path) {
    const Outcome shown = run_varve({"stat", path, "--json"});
    if (shown.status != 0) return;
    const Json store_info = Json::parse(shown.out);
    std::map<std::string, std::string> by_state;
    for (const Json& copy : store_info.at("copies")) {
      by_state[copy.at("state")] = std::filesystem::relative(copy.at("path").get<std::string>());
    }
    if (!by_state.contains("syncing")) return;
    std::set<std::string>& labels = files.at(by_state.at("syncing")).labels;
    files.at(by_state.at("current")).labels.merge(labels);
    labels.clear();
  }

  /// Has the first superblocks, which every start rewrites.
  static std::string head_of(const std::string& path) {
    std::string head(8192, '\0');
    std::ifstream(path).read(head.data(), static_cast<std::streamsize>(head.size()));
    return head;
  }

  void commit(const std::string& path) {
    const std::string label = fmt::format("s{}", ++commits_);
    if (operate(path, {"commit", path, "disk", "--label", label})) {
      files.at(path).labels.insert(label);
    }
    hand_over_from_unfinished(path);
  }

  void drop(const std::string& path) {
    if (files.at(path).labels.empty()) return;
    const std::string label = pick(files.at(path).labels);
    // Whatever may be its mirror is told too. operate() sees to it that nothing else is changed.
    const StoreFile opened = files.at(path);
    for (auto& [name, file] : files) {
      if (may_mirror(file, opened)) file.labels.erase(label);
    }
    operate(path, {"drop", path, "disk@" + label});
    hand_over_from_unfinished(path);
  }

  void change_mirror(const char* verb, const std::string& path, const std::string& other) {
    const bool is_new = !files.contains(other);
    operate(path, {"mirror", verb, path, other});
    if (is_new && file_exists(other)) files[other] = files.at(path);
    hand_over_from_unfinished(path);
  }

  void copy_over(const std::string& from, const std::string& to, bool keeps_inode) {
    history += fmt::format("cp {}{} {}\n", keeps_inode ? "" : "--remove-destination ", from, to);
    const bool stays = keeps_inode && files.contains(to);
    must_run({"cp", "--sparse=always", stays ? "--force" : "--remove-destination", from, to});
    files[to] = {files.at(from).labels, stays ? files.at(to).family : ++families_, true};
  }

  void copy_folder(char from) {
    for (const std::string& name : names_) {
      if (name.front() != from || !files.contains(name)) continue;
      copy_over(name, (from == 'x' ? "y" : "x") + name.substr(1), /*keeps_inode=*/true);
    }
  }

  void move_or_swap(const std::string& one, const std::string& other) {
    const bool swaps = files.contains(other);
    history += fmt::format("{} {} {}\n", swaps ? "swap" : "mv", one, other);
    if (swaps) std::filesystem::rename(other, "swapping");
    std::filesystem::rename(one, other);
    if (swaps) std::filesystem::rename("swapping", one);
    std::swap(files[one], files[other]);
    if (!swaps) files.erase(one);
  }

  const std::vector<std::string> names_{"x/a", "x/b", "x/c", "y/a", "y/b"};
  std::mt19937 random_{static_cast<unsigned>((GTEST_FLAG_GET(random_seed) * 100) + GetParam())};
  int families_ = 0;
  int commits_ = 0;
};

TEST_P(IdentityPropertyTest, NoSnapshotIsLostAndNoCopyChangesItsOriginal) {
  for (int i = 0; i < 40 && !HasFailure(); ++i) step();
  for (const auto& [path, file] : files) expect_nothing_lost(path);
  EXPECT_FALSE(HasFailure()) << history;
}

INSTANTIATE_TEST_SUITE_P(Seeds, IdentityPropertyTest, ::testing::Range(0, 10));

}  // namespace
}  // namespace varve::test
