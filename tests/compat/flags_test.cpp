// Every command and flag in a release's --help is still accepted.

#include <algorithm>
#include <map>
#include <sstream>

#include "tests/compat/release.h"
#include "tests/support/scratch_dir.h"
#include "tests/support/varve_program.h"

namespace varve::test {
namespace {

/// The words in the first column of the first table of a help text, row by row.
std::vector<Arguments> help_rows(const std::string& help, const std::string& heading) {
  const std::size_t start = help.find(heading) + heading.size();
  std::istringstream table(help.substr(start, help.find("\n\n", start) - start));
  std::vector<Arguments> rows;
  for (std::string line; std::getline(table >> std::ws, line);) {
    std::istringstream column(line.substr(0, line.find("  ")));
    Arguments& row = rows.emplace_back();
    for (std::string word; column >> word;) row.push_back(word);
  }
  return rows;
}

/// `attach` and `detach` would turn to the host's kernel, a follower waits for its stores,
/// `--take-over` needs Ceph, and `set` needs a setting. For these, today's help must do.
bool can_try(const std::string& command, const std::string& flag) {
  return command != "attach" && command != "detach" && flag != "--follow" &&
         flag != "--take-over" && (command != "set" || flag != "--json");
}

class ReleasedFlagsTest : public ReleaseTest {
 protected:
  /// Every path leads into a missing folder, so a command that is accepted then fails with 1.
  [[nodiscard]] Arguments with_values(Arguments words) const {
    const std::string missing = scratch_.path("missing/");
    const std::string uri = "nbd+unix:///disk?socket=" + missing + "socket";
    const std::map<std::string, std::string> values{
        {"SIZE", "64M"},
        {"TIME", "1s"},
        {"N", "1"},
        {"PERCENT", "10"},
        {"RULE", "last=1"},
        {"MODE", words.front() == "--io" ? "buffered" : "lz4"},
        {"HOST:PORT", "127.0.0.1:0"},
        {"VOLUME:SIZE", "disk:1M"},
        {"NAME", "disk"},
        {"VOLUME", "disk"},
        {"NEW_VOLUME", "twin"},
        {"LABEL", "first"},
        {"URI", uri},
        {"URI...", uri}};
    for (std::string& word : words) {
      if (values.contains(word)) {
        word = values.at(word);
      } else if (word.find('@') != std::string::npos) {
        word = "disk@1";
      } else if (!word.starts_with("--")) {
        word.insert(0, missing);
      }
    }
    return words;
  }

  /// The arguments, and the flags that the usage line does not put in brackets.
  [[nodiscard]] Arguments required(const std::string& help) const {
    Arguments words;
    for (const Arguments& row : help_rows(help, "\n\n  ")) {
      const bool is_optional = row[0].starts_with("--") &&
                               (row[0] == "--json" || help.find('[' + row[0]) != std::string::npos);
      if (!is_optional && row[0] != "NAME[@EPOCH]") words = words + with_values(row);
    }
    return words;
  }

  void expect_accepted(const Arguments& arguments) const {
    const Outcome was = run(Arguments{released} + arguments);
    const Outcome is = run_varve(arguments);
    EXPECT_EQ(was.status, 1) << ::testing::PrintToString(arguments) << was;
    EXPECT_EQ(is.status, 1) << ::testing::PrintToString(arguments) << is;
  }

  void expect_flags_kept(const Arguments& command) const {
    const std::string help = must_run(Arguments{released} + command + Arguments{"--help"});
    const std::string todays_help = varve_ok(command + Arguments{"--help"});
    Arguments base = command + required(help);
    if (command[0] == "format") base = base + with_values({"--size", "SIZE"});
    if (command[0] == "serve") base = base + with_values({"--unix", "SOCKET"});
    for (const Arguments& row : help_rows(help, "\n\n  ")) {
      if (!row[0].starts_with("--")) continue;
      EXPECT_NE(todays_help.find("  " + row[0] + ' '), std::string::npos) << command[0] << row[0];
      if (!can_try(command[0], row[0])) continue;
      const bool is_in_base = std::ranges::count(base, row[0]) > 0;
      expect_accepted(is_in_base ? base : base + with_values(row));
    }
  }

 private:
  ScratchDir scratch_;
};

TEST_P(ReleasedFlagsTest, EveryCommandAndFlagIsAccepted) {
  const std::vector<Arguments> commands = help_rows(must_run({released, "--help"}), "Commands:\n");
  ASSERT_GE(commands.size(), 28);
  for (const Arguments& command : commands) expect_flags_kept(command);
}

FOR_EACH_RELEASE(ReleasedFlagsTest);

}  // namespace
}  // namespace varve::test
