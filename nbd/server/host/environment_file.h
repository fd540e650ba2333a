// Reads a file of NAME=VALUE lines by the rules of systemd's EnvironmentFile=, but refuses what
// systemd would skip, or would take otherwise than it was meant.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "iouring/result.h"

namespace varve {

struct Assignment {
  std::size_t line = 0;
  std::string name;
  std::string value;
};

/// A failure is Errc::invalid. It names the line, but shows no value, which could be a secret.
[[nodiscard]] Result<std::vector<Assignment>> parse_environment_file(std::string_view text);

}  // namespace varve
