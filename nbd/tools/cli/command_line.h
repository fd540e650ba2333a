// Turns a command line into a request. Pure, but for the working directory.
#pragma once

#include <span>
#include <string>

#include "iouring/result.h"
#include "nbd/protocol/control/json.h"
#include "nbd/tools/cli/commands.h"

namespace varve {

struct Invocation {
  /// Null if all that is asked for is `text`: help or the version.
  const CommandSpec* command = nullptr;
  std::string text;
  std::string store;
  /// "command", and a field for each parameter that was given.
  Json request;
};

/// `arguments` lacks the program's name. Every failure is wrong usage.
[[nodiscard]] Result<Invocation> parse_command_line(std::span<const std::string> arguments);

/// Works on a command line that is wrong too.
[[nodiscard]] bool asks_for_json(std::span<const std::string> arguments);

}  // namespace varve
