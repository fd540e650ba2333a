// The text of `--help` and `--version`, and its parts, which the man pages use too.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "nbd/tools/cli/commands.h"

namespace varve {

inline constexpr std::string_view kOverviewSummary =
    "Varve keeps compressed, checksummed, versioned disks, and serves them over NBD.";
inline constexpr std::string_view kOverviewNotes =
    R"(Commands work the same whether or not a server has the store open.
A remote STORE is nbds://USER@HOST?tls-psk-file=FILE or nbds://HOST?tls-certificates=DIR.
Sizes are like 512, 64k, 10G or 1.5T, in powers of 1024. Times are like 500ms, 30s, 5m or 1h30m.
Exit status: 0 done, 1 failed, 2 wrong usage, 3 damage remains.)";
inline constexpr std::string_view kOverviewExamples = R"(  varve format store.varve --size 100G
  varve create store.varve disk --size 10G
  varve serve store.varve --unix varve.sock &
  sudo varve attach store.varve disk
  varve commit store.varve disk --label first)";

/// What follows the command's name, such as `STORE` and `[--size SIZE]`.
[[nodiscard]] std::vector<std::string> usage_parts(const CommandSpec& command);
[[nodiscard]] std::vector<std::pair<std::string, std::string>> parameter_meanings(
    const CommandSpec& command);
/// Without a newline at the end.
[[nodiscard]] std::string example_lines(const CommandSpec& command, std::string_view indent);

[[nodiscard]] std::string overview_help();
[[nodiscard]] std::string command_help(const CommandSpec& command);
[[nodiscard]] std::string version_line();

}  // namespace varve
