#include "nbd/cli/help.h"

#include <fmt/core.h>

#include "nbd/cli/text_table.h"
#include "store/api/limits.h"

namespace varve {
namespace {

std::string synopsis_of(const Parameter& parameter) {
  if (parameter.placeholder.empty()) return std::string(parameter.word);
  return fmt::format("{} {}", parameter.word, parameter.placeholder);
}

std::string usage_of(const CommandSpec& command) {
  constexpr std::size_t kWidth = 100;
  const std::string lead = fmt::format("Usage: varve {}", command.name);
  std::string lines;
  std::string line = command.need == Need::none ? lead : lead + " STORE";
  for (const Parameter& parameter : command.parameters) {
    const std::string synopsis = synopsis_of(parameter);
    const std::string part = parameter.required ? synopsis : fmt::format("[{}]", synopsis);
    if (line.size() + part.size() >= kWidth) {
      lines += line + '\n';
      line.assign(lead.size(), ' ');
    }
    line += ' ' + part;
  }
  return lines + line;
}

}  // namespace

std::string overview_help() {
  TextTable commands("<<");
  for (const CommandSpec& command : all_commands()) {
    commands.add({std::string(command.name), std::string(command.summary)});
  }
  return fmt::format(
      R"(Varve keeps compressed, checksummed, versioned disks, and serves them over NBD.

Usage: varve COMMAND STORE [ARGUMENTS] [--json]
       varve COMMAND --help
       varve --version

Commands:
{}
Commands work the same whether or not a server has the store open.
A remote STORE is nbds://USER@HOST?tls-psk-file=FILE or nbds://HOST?tls-certificates=DIR.
Sizes are like 512, 64k, 10G or 1.5T, in powers of 1024. Times are like 500ms, 30s, 5m or 1h30m.
Exit status: 0 done, 1 failed, 2 wrong usage, 3 damage remains.

Examples:
  varve format store.varve --size 100G
  varve create store.varve disk --size 10G
  varve serve store.varve --unix varve.sock &
  varve commit store.varve disk --label first
)",
      commands.text("  "));
}

std::string command_help(const CommandSpec& command) {
  TextTable parameters("<<");
  if (command.need == Need::own) {
    parameters.add({"STORE", "A file, a block device, or rbd:POOL/IMAGE"});
  } else if (command.need != Need::none) {
    parameters.add({"STORE", "The store's path, or its server's nbd+unix:// or nbds:// URI"});
  }
  for (const Parameter& parameter : command.parameters) {
    parameters.add({synopsis_of(parameter), std::string(parameter.help)});
  }
  parameters.add({"--json", "Print one JSON object"});
  std::string text =
      fmt::format("{}.\n\n{}\n\n{}\n", command.summary, usage_of(command), parameters.text("  "));
  if (!command.details.empty()) text += fmt::format("{}\n\n", command.details);
  text += "Examples:\n";
  for (const std::string_view example : command.examples) {
    text += fmt::format("  varve {} {}\n", command.name, example);
  }
  return text;
}

std::string version_line() {
  return fmt::format("varve {} (format version {})\n", VARVE_VERSION, kFormatVersion);
}

}  // namespace varve
