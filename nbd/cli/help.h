// The text of `--help` and `--version`.
#pragma once

#include <string>

#include "nbd/cli/commands.h"

namespace varve {

[[nodiscard]] std::string overview_help();
[[nodiscard]] std::string command_help(const CommandSpec& command);
[[nodiscard]] std::string version_line();

}  // namespace varve
