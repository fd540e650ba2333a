// Holds the manual against the program.

#include <set>
#include <sstream>

#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

using ManualTest = ProgramTest;

std::vector<std::string> lines_of(const std::string& text) {
  std::istringstream stream(text);
  std::vector<std::string> lines;
  for (std::string line; std::getline(stream, line);) lines.push_back(line);
  return lines;
}

/// From the end of `opening` to the next `closing`.
std::string text_between(const std::string& text, const std::string& opening,
                         const std::string& closing) {
  const std::size_t mark = text.find(opening);
  if (mark == std::string::npos) return "";
  const std::size_t start = mark + opening.size();
  return text.substr(start, text.find(closing, start) - start);
}

std::set<std::string> flags_in(const std::string& text) {
  std::set<std::string> flags;
  for (std::size_t at = 0; (at = text.find("--", at)) != std::string::npos;) {
    const std::size_t end = text.find_first_not_of("-abcdefghijklmnopqrstuvwxyz", at);
    flags.insert(text.substr(at, end - at));
    at = end;
  }
  return flags;
}

TEST_F(ManualTest, HasASectionWithTheSameFlagsForEveryCommandInTheHelp) {
  const std::string manual = read_file(source_path("docs/commands.md"));
  const auto rows = lines_of(text_between(varve_ok({"--help"}), "Commands:\n", "\n\n"));
  ASSERT_GE(rows.size(), 20);
  for (const std::string& row : rows) {
    const std::string command = text_between(row, "  ", "  ");
    const std::string help = text(command, {"--help"});
    const std::string section = text_between(manual, "\n### " + command + "\n", "\n#");
    EXPECT_TRUE(has_words(section, "varve " + command + ' '));
    EXPECT_EQ(flags_in(text_between(section, "```", "```")),
              flags_in(text_between(help, "Usage:", "\n\n")))
        << command;
  }
}

TEST_F(ManualTest, TheVersionNamesTheFormat) {
  const Json version = varve_json({"--version"});
  EXPECT_EQ(varve_ok({"--version"}), "varve " + version.at("version").get<std::string>() +
                                         " (format version " + version.at("format_version").dump() +
                                         ")\n");
}

TEST_F(ManualTest, TheEpochExamplesPrintWhatThePageShows) {
  const std::string page = read_file(source_path("docs/epochs.md"));
  ASSERT_TRUE(has_words(page, "varve serve store --unix socket --create disk:1M\n"));
  serve({"--create", "disk:1M"});

  // The script echoes each command, so its output is the page's console blocks.
  std::string script = R"(exec 2>&1; cd "$1"; PATH="${0%/*}:$PATH")";
  script += "\nput()" + text_between(page, "put()", "```");
  std::string shown;
  bool in_console = false;
  for (const std::string& line : lines_of(page)) {
    if (line.starts_with("```")) {
      in_console = line == "```console";
    } else if (in_console) {
      shown += line + '\n';
      if (line.starts_with("$ ")) script += "cat <<'E'\n" + line + "\nE\n" + line.substr(2) + '\n';
    }
  }
  ASSERT_FALSE(shown.empty());
  EXPECT_EQ(run({"bash", "-c", script, varve_program(), scratch.path()}).out, shown);
}

}  // namespace
}  // namespace varve::test
