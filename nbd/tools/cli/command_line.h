// Turns a command line into a request. Pure, but for the working directory.
#pragma once

#include "nbd/tools/cli/invocation.h"

namespace varve {

/// `arguments` lacks the program's name. Every failure is wrong usage, and even then `as_json` is
/// set.
[[nodiscard]] Result<> parse_command_line(std::span<const std::string> arguments,
                                          Invocation& invocation,
                                          std::span<const CommandSpec> commands = all_commands());

}  // namespace varve
