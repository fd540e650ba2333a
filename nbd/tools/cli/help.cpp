#include "nbd/tools/cli/help.h"

#include <fmt/core.h>

#include "nbd/tools/cli/text_table.h"
#include "store/api/limits.h"

namespace varve {
namespace {

std::string usage_of(const CommandSpec& command) {
  constexpr std::size_t kWidth = 100;
  const std::string lead = fmt::format("Usage: varve {}", command.name);
  std::string lines;
  std::string line = lead;
  for (const std::string& part : usage_parts(command)) {
    if (line.size() + part.size() >= kWidth) {
      lines += line + '\n';
      line.assign(lead.size(), ' ');
    }
    line += ' ' + part;
  }
  return lines + line;
}

}  // namespace

std::vector<std::string> usage_parts(const CommandSpec& command) {
  std::vector<std::string> parts;
  parts.reserve(command.parameters.size());
  for (const Parameter& parameter : command.parameters) {
    parts.push_back(parameter.is_required ? parameter.synopsis : '[' + parameter.synopsis + ']');
  }
  return parts;
}

std::vector<std::pair<std::string, std::string>> parameter_meanings(const CommandSpec& command) {
  std::vector<std::pair<std::string, std::string>> meanings;
  meanings.reserve(command.parameters.size());
  for (const Parameter& parameter : command.parameters) {
    meanings.emplace_back(parameter.synopsis, parameter.help);
  }
  meanings.emplace_back("--json", "Print one JSON object");
  return meanings;
}

std::string example_lines(const CommandSpec& command, std::string_view indent) {
  std::string lines;
  for (const std::string_view example : command.examples) {
    lines +=
        fmt::format("{}{}varve {} {}", lines.empty() ? "" : "\n", indent, command.name, example);
  }
  return lines;
}

std::string overview_help() {
  TextTable commands("<<");
  for (const CommandSpec& command : all_commands()) {
    commands.add({std::string(command.name), std::string(command.summary)});
  }
  return fmt::format(R"({}

Usage: varve COMMAND STORE [ARGUMENTS] [--json]
       varve COMMAND --help
       varve --version

Commands:
{}
{}

Examples:
{}
)",
                     kOverviewSummary, commands.text("  "), kOverviewNotes, kOverviewExamples);
}

std::string command_help(const CommandSpec& command) {
  TextTable parameters("<<");
  for (const auto& [term, meaning] : parameter_meanings(command)) parameters.add({term, meaning});
  std::string text =
      fmt::format("{}.\n\n{}\n\n{}\n", command.summary, usage_of(command), parameters.text("  "));
  if (!command.details.empty()) text += fmt::format("{}\n\n", command.details);
  return fmt::format("{}Examples:\n{}\n", text, example_lines(command, "  "));
}

std::string version_line() {
  return fmt::format("varve {} (format version {})\n", VARVE_VERSION, kFormatVersion);
}

}  // namespace varve
